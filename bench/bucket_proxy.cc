// An HTTP proxy with faults, between two ports of 127.0.0.1.
//
// usage: bucket_proxy SERVER-PORT FOLDER
//
// It writes its own port to FOLDER/port and a line for each request to FOLDER/requests, and answers
// GET /_bytes with the bytes that went up and down. It obeys the words in FOLDER/faults:
//
//   delay=MS       before each request
//   slow_down=N    503 to every Nth request
//   cut=N          breaks off the answer to every Nth request but a DELETE
//   drip=1         answers a read of a shard without end, but is never silent
//   whole=1        drops the Range header
//   refuse=1       403 to all
//   portal=1       a web page to all
//   skew=SECONDS   has a clock that is so far ahead, and takes no signature of another time

#include <arpa/inet.h>
#include <fmt/format.h>
#include <netinet/tcp.h>
#include <sys/socket.h>

#include <array>
#include <atomic>
#include <cstring>
#include <ctime>
#include <fstream>
#include <map>
#include <thread>
#include <vector>

#include "base/descriptor.h"

namespace mendfs {
namespace {

constexpr size_t kRelayBytes = 256 << 10;

struct Proxy {
  uint16_t server_port = 0;
  std::string folder;
  std::atomic<uint64_t> requests = 0;
  std::atomic<uint64_t> bytes_up = 0;
  std::atomic<uint64_t> bytes_down = 0;
};

sockaddr_in loopback(uint16_t port) {
  return {.sin_family = AF_INET, .sin_port = htons(port), .sin_addr = {htonl(INADDR_LOOPBACK)}};
}

bool send_all(const Descriptor& to, std::string_view bytes) {
  while (!bytes.empty()) {
    const ssize_t sent = ::send(to.get(), bytes.data(), bytes.size(), MSG_NOSIGNAL);
    if (sent <= 0) return false;
    bytes.remove_prefix(sent);
  }
  return true;
}

std::string header_in(const std::string& head, const std::string& name) {
  const char* found = ::strcasestr(head.c_str(), ("\r\n" + name + ": ").c_str());
  if (found == nullptr) return "";
  const size_t start = found - head.c_str() + name.size() + 4;
  return head.substr(start, head.find('\r', start) - start);
}

std::string time_text(int64_t from_now, const char* format) {
  const std::time_t time = std::time(nullptr) + from_now;
  std::tm fields{};
  std::array<char, 64> text{};
  return {text.data(), std::strftime(text.data(), text.size(), format, ::gmtime_r(&time, &fields))};
}

class Connection {
 public:
  Connection(Proxy& proxy, Descriptor client) : proxy_(proxy), client_(std::move(client)) {}

  void serve() {
    sockaddr_in address = loopback(proxy_.server_port);
    if (::connect(server_.get(), reinterpret_cast<sockaddr*>(&address), sizeof address) != 0)
      return;
    const int on = 1;
    for (const int socket : {client_.get(), server_.get()}) {
      ::setsockopt(socket, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
    }
    const std::jthread answers([this] { relay_answers(); });
    while (relay_request()) {
    }
    ::shutdown(server_.get(), SHUT_RDWR);
  }

 private:
  void relay_answers() {
    std::vector<char> part(kRelayBytes);
    for (ssize_t got = 0; (got = ::recv(server_.get(), part.data(), part.size(), 0)) > 0;) {
      const bool cut = cut_;
      const size_t size = cut ? got - 1 : got;
      proxy_.bytes_down += size;
      if (!send_all(client_, {part.data(), size}) || cut) break;
    }
    ::shutdown(client_.get(), SHUT_RDWR);
  }

  bool receive() {
    const ssize_t got = ::recv(client_.get(), buffer_.data(), buffer_.size(), 0);
    if (got > 0) pending_.append(buffer_.data(), got);
    return got > 0;
  }

  bool relay_request() {
    while (pending_.find("\r\n\r\n") == std::string::npos) {
      if (!receive()) return false;
    }
    std::string head = pending_.substr(0, pending_.find("\r\n\r\n") + 4);
    pending_.erase(0, head.size());
    if (head.starts_with("GET /_bytes ")) {
      return send_all(client_, answer(200, fmt::format("{} {}\n", proxy_.bytes_up.load(),
                                                       proxy_.bytes_down.load())));
    }
    std::ofstream(proxy_.folder + "/requests", std::ios::app)
        << head.substr(0, head.find(" HTTP/")) + "\n";
    const std::string length = header_in(head, "content-length");
    uint64_t left = length.empty() ? 0 : std::stoull(length);
    proxy_.bytes_up += head.size() + left;
    const std::string refusal = apply_faults(head);
    if (refusal.empty() && !send_all(server_, head)) return false;
    while (left > 0) {
      if (pending_.empty() && !receive()) return false;
      const size_t size = std::min<uint64_t>(left, pending_.size());
      if (refusal.empty() && !send_all(server_, {pending_.data(), size})) return false;
      pending_.erase(0, size);
      left -= size;
    }
    return send_all(client_, refusal);
  }

  // Returns the answer, unless the server is to give it.
  std::string apply_faults(std::string& head) {
    std::map<std::string, int64_t> faults;
    std::ifstream file(proxy_.folder + "/faults");
    for (std::string word; file >> word;) {
      faults[word.substr(0, word.find('='))] = std::stoll(word.substr(word.find('=') + 1));
    }
    const uint64_t number = ++proxy_.requests;
    const auto is_turn_of = [&](const char* fault) {
      return faults[fault] > 0 && number % faults[fault] == 0;
    };
    const auto error = [&](int status, const char* code) {
      return answer(status, fmt::format("<Error><Code>{}</Code></Error>", code), faults["skew"]);
    };
    std::this_thread::sleep_for(std::chrono::milliseconds(faults["delay"]));
    if (is_turn_of("refuse")) return error(403, "AccessDenied");
    if (is_turn_of("portal")) return answer(200, "<html><body>Sign in</body></html>");
    if (is_turn_of("slow_down")) return error(503, "SlowDown");
    if (faults["skew"] > 0 &&
        header_in(head, "x-amz-date") < time_text(faults["skew"] / 2, "%Y%m%dT%H%M%SZ")) {
      return error(403, "RequestTimeTooSkewed");
    }
    if (const size_t range = head.find("\r\nRange: "); is_turn_of("whole") && range < head.size()) {
      head.erase(range, head.find("\r\n", range + 2) - range);
    }
    if (is_turn_of("drip") && head.starts_with("GET") && head.find("/shards/") < head.find('\r')) {
      bool heard = send_all(client_, "HTTP/1.1 503 -\r\nContent-Length: 1000000\r\n\r\n");
      for (; heard; heard = send_all(client_, std::string(100, ' '))) {
        std::this_thread::sleep_for(std::chrono::milliseconds(500));
      }
    }
    cut_ = is_turn_of("cut") && !head.starts_with("DELETE");
    return "";
  }

  static std::string answer(int status, const std::string& body, int64_t skew = 0) {
    return fmt::format("HTTP/1.1 {} -\r\nDate: {}\r\nContent-Length: {}\r\n\r\n{}", status,
                       time_text(skew, "%a, %d %b %Y %H:%M:%S GMT"), body.size(), body);
  }

  Proxy& proxy_;
  const Descriptor client_;
  const Descriptor server_{::socket(AF_INET, SOCK_STREAM, 0)};
  std::vector<char> buffer_ = std::vector<char>(kRelayBytes);
  std::string pending_;
  std::atomic<bool> cut_ = false;
};

int run_proxy(Proxy& proxy) {
  const Descriptor listener(::socket(AF_INET, SOCK_STREAM, 0));
  sockaddr_in address = loopback(0);
  auto* generic = reinterpret_cast<sockaddr*>(&address);
  socklen_t size = sizeof address;
  if (::bind(listener.get(), generic, size) != 0 || ::listen(listener.get(), SOMAXCONN) != 0 ||
      ::getsockname(listener.get(), generic, &size) != 0) {
    return 1;
  }
  std::ofstream(proxy.folder + "/port") << std::to_string(ntohs(address.sin_port)) + "\n";
  for (;;) {
    Descriptor client(::accept(listener.get(), nullptr, nullptr));
    if (!client) continue;
    std::thread([&proxy, client = std::move(client)]() mutable {
      Connection(proxy, std::move(client)).serve();
    }).detach();
  }
}

}  // namespace
}  // namespace mendfs

int main(int argc, char** argv) try {
  if (argc != 3) return 2;
  mendfs::Proxy proxy{static_cast<uint16_t>(std::stoi(argv[1])), argv[2]};
  return mendfs::run_proxy(proxy);
} catch (const std::exception&) {
  return 2;
}

// The verbs send and receive.

#include <fcntl.h>
#include <unistd.h>

#include <csignal>
#include <cstring>
#include <optional>

#include "base/error.h"
#include "base/log.h"
#include "base/text.h"
#include "tools/daemon/client.h"
#include "tools/daemon/relay.h"
#include "tools/print/progress.h"
#include "tools/print/words.h"
#include "tools/verbs/request.h"

namespace mendfs {
namespace {

// Serves the request with that descriptor as its stream. A failure is in the result.
Json transfer(const std::vector<std::string>& pool, const Json& request, int stream) {
  const bool sending = stream == STDOUT_FILENO;
  static_cast<void>(std::signal(SIGPIPE, SIG_IGN));
  ::fcntl(stream, F_SETPIPE_SZ, static_cast<int>(kMiB));
  ProgressBar bar;
  const std::vector<std::string> paths = split_members(pool);
  const auto daemon = DaemonClient::of_pool(paths);
  // An interrupted receive still prints its token.
  if (!sending) catch_interrupts();
  const auto show = [&](const Json& progress) {
    bar.update(progress.value("job", ""), progress.value("done_bytes", uint64_t{0}),
               progress.value("total_bytes", uint64_t{0}));
    return daemon || !is_interrupted();
  };
  if (!daemon) {
    return serve_unmounted(paths, command_pool_options(), request, show, [&] { return stream; });
  }
  std::optional<Relay> relay;
  Json result = daemon->call(request, show, [&](Descriptor pipe) {
    relay.emplace(
        std::move(pipe),
        sending ? Relay::Direction::to_standard_output : Relay::Direction::from_standard_input,
        is_interrupted);
  });
  if (const int error = relay ? relay->finish() : 0; error != 0) {
    const std::string cause =
        fmt::format("cannot {} the stream: {}", sending ? "write" : "read", std::strerror(error));
    result["exit_status"] = 2;
    result["error"] = sending ? cause : cause + "; " + result.value("error", "");
  }
  return result;
}

[[noreturn]] void throw_failure(const Json& result) {
  fail(EIO, "{}", unescaped(result.at("error").get<std::string>()));
}

}  // namespace

int run_send(const Arguments& arguments) {
  if (arguments.paths.size() < 2) fail(EINVAL, "name the pool, and then the snapshot");
  if (::isatty(STDOUT_FILENO) == 1) {
    fail(EINVAL,
         "the stream would go to the terminal: pipe it to `mendfs receive`, or into a file");
  }
  const Json result = transfer({arguments.paths.begin(), arguments.paths.end() - 1},
                               {{"verb", "send"},
                                {"snapshot", arguments.paths.back()},
                                {"from", arguments.from},
                                {"resume", arguments.resume}},
                               STDOUT_FILENO);
  // A note may be why the receiver has hung up.
  for (const Json& note : result.value("notes", Json::array())) {
    log_warning("{}", note.get<std::string>());
  }
  if (result.contains("error")) throw_failure(result);
  return 0;
}

int run_receive(const Arguments& arguments) {
  if (::isatty(STDIN_FILENO) == 1) {
    fail(EINVAL, "the stream would come from the terminal: pipe `mendfs send` into this command");
  }
  const Json result = transfer(arguments.paths, {{"verb", "receive"}}, STDIN_FILENO);
  if (result.contains("error") && !arguments.json) throw_failure(result);
  if (result.contains("error")) log_error("{}", unescaped(result["error"].get<std::string>()));
  return conclude(arguments, result);
}

}  // namespace mendfs

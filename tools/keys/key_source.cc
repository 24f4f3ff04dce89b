#include "tools/keys/key_source.h"

#include <fcntl.h>
#include <sys/prctl.h>
#include <sys/resource.h>

#include "base/descriptor.h"
#include "base/error.h"
#include "tools/keys/prompt.h"
#include "tools/print/words.h"

namespace mendfs {
namespace {

constexpr int kMostTries = 3;

std::shared_ptr<Keyholder> chosen_keyholder;

void forbid_core_dumps() {
  const rlimit none{};
  ::setrlimit(RLIMIT_CORE, &none);
  // The limit does not bind a program that cores are piped to.
  ::prctl(PR_SET_DUMPABLE, 0);
}

Credential read_key_file(const std::string& path) {
  const std::string what = "the key file " + path;
  const Descriptor file(::open(path.c_str(), O_RDONLY | O_CLOEXEC));
  if (!file) fail_errno("cannot open " + what);
  forbid_core_dumps();
  Secret bytes = read_secret(file.get(), what);
  if (bytes.span().empty()) fail(EINVAL, "{} is empty", what);
  return Credential(std::move(bytes));
}

std::optional<Credential> ask_user(Asking asking, const std::string& member, int failures) {
  if (asking == Asking::never || failures == kMostTries) return std::nullopt;
  forbid_core_dumps();
  const std::string prompt =
      fmt::format("{}Passphrase for the pool of {}:", failures > 0 ? "Wrong key. " : "", member);
  std::optional<Secret> answer = ask_secret(prompt);
  if (!answer && asking == Asking::terminal_or_systemd) {
    answer = ask_systemd(prompt, "mendfs:" + member);
  }
  if (!answer) return std::nullopt;
  return Credential(std::move(*answer));
}

}  // namespace

void choose_key_source(const std::string& key_file, Asking asking) {
  chosen_keyholder =
      key_file.empty()
          ? std::make_shared<Keyholder>([asking](const std::string& member, int failures) {
              return ask_user(asking, member, failures);
            })
          : std::make_shared<Keyholder>(read_key_file(key_file));
}

std::shared_ptr<Keyholder> command_keyholder() { return chosen_keyholder; }

Credential new_credential(const std::string& key_file, const char* flag) {
  if (!key_file.empty()) return read_key_file(key_file);
  forbid_core_dumps();
  std::optional<Secret> first = ask_secret("New passphrase:");
  if (!first) fail(ENOKEY, "there is no terminal to ask for a passphrase: use {} FILE", flag);
  if (first->span().empty()) fail(EINVAL, "the passphrase is empty");
  const std::optional<Secret> second = ask_secret("The same again:");
  if (!second || second->text() != first->text()) fail(EINVAL, "the two passphrases differ");
  return Credential(std::move(*first));
}

Credential new_recovery_key() {
  forbid_core_dumps();
  return Credential::new_recovery_key();
}

void print_recovery_key(const Credential& key) {
  print_line(fmt::format("Recovery key: {}", key.given().text()));
  print_line(
      "It opens the pool like a passphrase, and is shown only now. Keep it off this machine.");
}

}  // namespace mendfs

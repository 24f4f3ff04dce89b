#include "tools/verbs/key.h"

#include <charconv>
#include <csignal>
#include <cstdio>
#include <filesystem>

#include "base/error.h"
#include "base/text.h"
#include "fs/control/key_service.h"
#include "tools/daemon/client.h"
#include "tools/keys/key_source.h"
#include "tools/print/words.h"
#include "tools/verbs/request.h"

namespace mendfs {
namespace {

// Also on a mounted pool, so that an open session is not enough to change who gets in. The daemon
// sees no credential.
SharedKeys prove_key(const Arguments& arguments) {
  const Json listed = send_request(arguments, {{"verb", "key"}, {"wrapped", true}});
  std::vector<KeySlot> slots;
  for (const Json& slot : listed.at("slots"))
    slots.push_back(key_slot_from_hex(slot.at("wrapped")));
  return command_keyholder()->unlock(pool_id_from_hex(listed.at("pool_id")), slots,
                                     arguments.paths.front());
}

// Its slot would let the last usable one be removed.
void refuse_key_file_inside(const Arguments& arguments) {
  if (arguments.new_key_file.empty()) return;
  const auto daemon = DaemonClient::of_pool(split_members(arguments.paths));
  if (!daemon) return;
  if (!is_stored_in(std::filesystem::absolute(arguments.new_key_file), daemon->mount_id())) return;
  fail(EINVAL, "{} is inside the pool itself, so it could never open it: keep the key elsewhere",
       arguments.new_key_file);
}

// A slot whose key nobody has seen is taken back, for the same reason.
int show_recovery_key(const Arguments& arguments, Json result, const Credential& key) {
  static_cast<void>(std::signal(SIGPIPE, SIG_IGN));
  try {
    result["recovery_key"] = key.given().text();
    const int status = conclude(arguments, result);
    if (!arguments.json) print_recovery_key(key);
    if (std::fflush(stdout) != 0) fail_errno("cannot write to standard output");
    return status;
  } catch (const std::exception& error) {
    send_request(arguments, {{"verb", "key"}, {"remove", result.at("slot")}});
    fail(EIO, "no recovery key was added: {}", error.what());
  }
}

}  // namespace

int run_key_add(const Arguments& arguments) {
  refuse_key_file_inside(arguments);
  const SharedKeys keys = prove_key(arguments);
  const Credential fresh = arguments.recovery_key
                               ? new_recovery_key()
                               : new_credential(arguments.new_key_file, "--new-key-file");
  const KeySlot slot =
      wrap_keys(*keys, fresh, arguments.recovery_key ? KeyKind::recovery : fresh.kind());
  const Json result = send_request(arguments, {{"verb", "key"}, {"add", key_slot_to_hex(slot)}});
  return arguments.recovery_key ? show_recovery_key(arguments, result, fresh)
                                : conclude(arguments, result);
}

int run_key_remove(const Arguments& arguments) {
  Arguments pool = arguments;
  const std::string word = pool.paths.back();
  pool.paths.pop_back();
  uint32_t id = 0;
  const auto [end, error] = std::from_chars(word.data(), word.data() + word.size(), id);
  if (pool.paths.empty() || error != std::errc{} || end != word.data() + word.size()) {
    fail(EINVAL, "name the pool, and then the number of a slot that `mendfs key list` shows");
  }
  prove_key(pool);
  return conclude(arguments, send_request(pool, {{"verb", "key"}, {"remove", id}}));
}

int run_key_list(const Arguments& arguments) {
  const Json result = send_request(arguments, {{"verb", "key"}});
  if (arguments.json) return conclude(arguments, result);
  constexpr const char* kRow = "{:<6}{:<14}{}";
  print_line(fmt::format(kRow, "SLOT", "KIND", "ADDED"));
  for (const Json& slot : result.at("slots")) {
    print_line(fmt::format(kRow, slot.at("slot").dump(), slot.value("kind", ""),
                           format_time(slot.at("time"))));
  }
  return 0;
}

}  // namespace mendfs

#include "tools/verbs/key.h"

#include <charconv>

#include "base/error.h"
#include "base/text.h"
#include "fs/control/key_service.h"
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

}  // namespace

int run_key_add(const Arguments& arguments) {
  const SharedKeys keys = prove_key(arguments);
  const Credential fresh = arguments.recovery_key
                               ? new_recovery_key()
                               : new_credential(arguments.new_key_file, "--new-key-file");
  const KeySlot slot =
      wrap_keys(*keys, fresh, arguments.recovery_key ? KeyKind::recovery : fresh.kind());
  Json result = send_request(arguments, {{"verb", "key"}, {"add", key_slot_to_hex(slot)}});
  if (arguments.recovery_key) result["recovery_key"] = fresh.given().text();
  const int status = conclude(arguments, result);
  if (arguments.recovery_key && !arguments.json) print_recovery_key(fresh);
  return status;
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

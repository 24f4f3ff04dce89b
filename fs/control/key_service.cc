#include "fs/control/key_service.h"

#include <sodium.h>

#include <algorithm>
#include <cerrno>
#include <nlohmann/json.hpp>

#include "fs/disk/label.h"
#include "fs/pool/parts.h"

namespace mendfs {
namespace {

std::string to_hex(Bytes bytes) {
  std::string hex(2 * bytes.size() + 1, 0);
  return sodium_bin2hex(hex.data(), hex.size(), bytes.data(), bytes.size());
}

std::string from_hex(const std::string& hex) {
  std::string bytes(hex.size() / 2, 0);
  if (sodium_hex2bin(reinterpret_cast<uint8_t*>(bytes.data()), bytes.size(), hex.data(), hex.size(),
                     nullptr, nullptr, nullptr) != 0) {
    fail(EIO, "malformed hexadecimal");
  }
  return bytes;
}

void require_encrypted(const Members& members) {
  if (members.has_read_feature(kEncryptionFeature)) return;
  fail(EINVAL, "the pool is not encrypted: only `mendfs create --encrypt` makes one that is");
}

}  // namespace

std::string key_slot_to_hex(const KeySlot& slot) {
  Encoder out;
  encode_key_slot(out, slot);
  return to_hex(as_bytes(out.take()));
}

KeySlot key_slot_from_hex(const std::string& hex) {
  const std::string bytes = from_hex(hex);
  Decoder in(bytes, "key slot");
  KeySlot slot = decode_key_slot(in);
  in.expect(in.done());
  return slot;
}

PoolId pool_id_from_hex(const std::string& hex) {
  const std::string bytes = from_hex(hex);
  PoolId id{};
  std::ranges::copy(Decoder(bytes, "pool id").bytes(id.size()), id.begin());
  return id;
}

bool changes_keys(const Json& request) {
  return request.contains("add") || request.contains("remove");
}

Json list_keys(const Members& members, const Json& request) {
  require_encrypted(members);
  Json result{{"exit_status", 0},
              {"message", "Nothing was changed."},
              {"notes", Json::array()},
              {"pool_id", to_hex(members.pool_id())},
              {"slots", Json::array()}};
  for (const KeySlot& slot : members.key_slots()) {
    Json entry{{"slot", slot.id}, {"kind", kind_name(slot.kind)}, {"time", slot.time}};
    if (request.value("wrapped", false)) entry["wrapped"] = key_slot_to_hex(slot);
    result["slots"].push_back(std::move(entry));
    result["cipher"] = algorithm_name(slot.algorithm);
  }
  return result;
}

Json serve_key(Pool::Parts& pool, const Json& request) {
  Members& members = *pool.members;
  if (!changes_keys(request)) return list_keys(members, request);
  require_encrypted(members);
  const MutexLock lock(pool.reshaping);
  const bool adding = request.contains("add");
  uint32_t id = 0;
  if (adding) {
    const KeySlot slot = key_slot_from_hex(request.at("add"));
    pool.start_writing();
    id = members.add_key_slot(slot);
  } else {
    request.at("remove").get_to(id);
    members.check_removable_key_slot(id);
    pool.start_writing();
    members.remove_key_slot(id);
  }
  Json result = list_keys(members, request);
  result["slot"] = id;
  result["message"] = fmt::format("{} key slot {}.", adding ? "Added" : "Removed", id);
  for (const MemberStatus& disk : members.list()) {
    if (disk.takes_writes()) continue;
    result["notes"].push_back(fmt::format(
        "{} keeps its old key slots until the pool can write to it again.", disk.member.path));
  }
  return result;
}

}  // namespace mendfs

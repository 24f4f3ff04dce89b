#include "fs/tree/history/versions.h"

#include <algorithm>
#include <utility>

namespace mendfs {
namespace {

constexpr size_t kIdKeyBytes = 1 + sizeof(uint64_t);

void keep_version(Txn& txn, std::string_view key, bool erasing) {
  const InodeId id{id_in_key(key)};
  Line line = load_line(txn, number_in(id));
  if (line.newest == 0) return;
  if (!std::exchange(line.changed, true)) save_line(txn, line);
  if (local_id(id) >= line.next_id) return;
  const std::string place = version_key(key, line.newest);
  if (const auto kept = txn.get(place)) {
    // So names that come and go leave nothing behind.
    if (erasing && !decode_version(place, *kept).value) erase_version(txn, key, line.newest);
  } else if (auto before = txn.get(key); before || !erasing) {
    save_version(txn, {std::string(key), line.newest, std::move(before)});
  }
}

}  // namespace

void change_record(Txn& txn, std::string_view key, std::optional<std::string> value) {
  if (!txn.mending) keep_version(txn, key, !value);
  value ? txn.put(key, std::move(*value)) : txn.erase(key);
}

// No key is another's start followed by a NUL, so versions sort as their records do.
std::string version_key(std::string_view key, uint32_t tag) {
  return key_in(Table::version).bytes(key).u8(0).u32(tag).take();
}

Version decode_version(std::string_view key, std::string_view value) {
  constexpr size_t kAddedBytes = 2 + sizeof(uint32_t);
  Decoder in_key(key, "version of a record");
  in_key.expect(key.size() >= kIdKeyBytes + kAddedBytes);
  in_key.u8();
  Version version;
  version.key = in_key.bytes(key.size() - kAddedBytes);
  in_key.expect(in_key.u8() == 0 &&
                std::ranges::count(kVersionedTables, table_of(version.key)) > 0);
  version.tag = in_key.u32();
  Decoder in(value, "version of a record");
  if (in.varint(1) == 1) version.value = in.rest();
  in.expect(in.done() && version.tag < kMostNumbers);
  return version;
}

std::optional<Version> find_version(const View& view, std::string_view key, uint32_t least) {
  const auto found = read_records(view, key_in(Table::version).bytes(key).u8(0).take(),
                                  version_key(key, least), 1);
  if (found.empty()) return std::nullopt;
  return decode_version(found[0].key, found[0].value);
}

void save_version(Txn& txn, const Version& version) {
  txn.put(version_key(version.key, version.tag),
          Encoder().u8(version.value ? 1 : 0).bytes(version.value.value_or("")).take());
  txn.put(change_key(version.key, version.tag), "");
}

void erase_version(Txn& txn, std::string_view key, uint32_t tag) {
  txn.erase(version_key(key, tag));
  txn.erase(change_key(key, tag));
}

std::string changes_prefix(uint32_t line) { return key_in(Table::change).u32(line).take(); }

std::string changes_prefix(uint32_t line, uint32_t tag) {
  return Encoder(changes_prefix(line)).u32(tag).take();
}

std::string change_key(std::string_view key, uint32_t tag) {
  return changes_prefix(number_in(InodeId{id_in_key(key)}), tag).append(key);
}

IndexedChange decode_change(std::string_view key) {
  Decoder in(key, "entry in the index of changes");
  in.u8();
  in.u32();
  IndexedChange change{in.u32(), std::string(in.rest())};
  in.expect(change.key.size() >= kIdKeyBytes && change_key(change.key, change.tag) == key);
  return change;
}

}  // namespace mendfs

#include "fs/tree/history/catalog.h"

#include <algorithm>

#include "fs/disk/label.h"
#include "fs/tree/records.h"

namespace mendfs {
namespace {

constexpr uint8_t kAutomatic = 1;
constexpr uint8_t kDeleted = 2;
constexpr uint8_t kIncomplete = 4;
constexpr uint8_t kChanged = 1;
constexpr uint8_t kRestoring = 2;

std::string numbered_key(Table table, uint32_t number) { return key_in(table).u32(number).take(); }

uint32_t number_in_key(std::string_view key) {
  Decoder in(key.substr(1), "key of a snapshot");
  const uint32_t number = in.u32();
  in.expect(in.done() && number < kMostNumbers);
  return number;
}

uint32_t decode_number(Decoder& in) { return static_cast<uint32_t>(in.varint(kMostNumbers - 1)); }

template <typename Decode>
auto read_table(const View& view, Table table, Decode decode) {
  std::vector<decltype(decode("", ""))> all;
  if (!has_history(view)) return all;
  const std::string prefix = key_in(table).take();
  view.scan(prefix, prefix, [&](std::string_view key, std::string_view value) {
    all.push_back(decode(key, value));
    return true;
  });
  return all;
}

}  // namespace

bool has_history(const View& view) {
  return view.store().members().has_read_feature(kSnapshotsFeature);
}

Snapshot decode_snapshot(std::string_view key, std::string_view value) {
  Decoder in(value, "snapshot");
  Snapshot snapshot;
  snapshot.number = number_in_key(key);
  snapshot.line = decode_number(in);
  const uint8_t state = in.u8();
  snapshot.automatic = (state & kAutomatic) != 0;
  snapshot.deleted = (state & kDeleted) != 0;
  snapshot.incomplete = (state & kIncomplete) != 0;
  snapshot.next_id = in.varint(kLocalIds - 1);
  snapshot.time = decode_time(in);
  for (uint64_t& half : snapshot.guid) half = in.u64();
  snapshot.name = in.rest();
  in.expect(snapshot.line < snapshot.number && state <= (kAutomatic | kDeleted | kIncomplete) &&
            is_name(snapshot.name));
  return snapshot;
}

std::optional<Snapshot> find_snapshot(const View& view, uint32_t number) {
  if (!has_history(view)) return std::nullopt;
  const std::string key = numbered_key(Table::snapshot, number);
  const auto value = view.get(key);
  return value ? std::optional(decode_snapshot(key, *value)) : std::nullopt;
}

std::vector<Snapshot> read_snapshots(const View& view) {
  return read_table(view, Table::snapshot, decode_snapshot);
}

std::vector<Snapshot> snapshots_of_line(const View& view, uint32_t line) {
  std::vector<Snapshot> all = read_snapshots(view);
  std::erase_if(all, [&](const Snapshot& snapshot) { return snapshot.line != line; });
  return all;
}

std::optional<Snapshot> find_snapshot(const View& view, std::string_view name) {
  for (Snapshot& snapshot : read_snapshots(view)) {
    if (!snapshot.deleted && snapshot.name == name) return std::move(snapshot);
  }
  return std::nullopt;
}

void save_snapshot(Txn& txn, const Snapshot& snapshot) {
  Encoder out;
  out.varint(snapshot.line);
  out.u8((snapshot.automatic ? kAutomatic : 0) | (snapshot.deleted ? kDeleted : 0) |
         (snapshot.incomplete ? kIncomplete : 0));
  out.varint(snapshot.next_id);
  encode_time(out, snapshot.time);
  for (const uint64_t half : snapshot.guid) out.u64(half);
  txn.put(numbered_key(Table::snapshot, snapshot.number), out.bytes(snapshot.name).take());
}

void erase_snapshot(Txn& txn, uint32_t number) { txn.erase(numbered_key(Table::snapshot, number)); }

Line decode_line(std::string_view key, std::string_view value) {
  Decoder in(value, "line of snapshots");
  Line line;
  line.number = number_in_key(key);
  const uint8_t state = in.u8();
  in.expect(state <= (kChanged | kRestoring));
  line.changed = (state & kChanged) != 0;
  line.restoring = (state & kRestoring) != 0;
  line.newest = decode_number(in);
  line.next_id = in.varint(kLocalIds - 1);
  line.target = decode_number(in);
  line.shift = in.varint(kLocalIds - 1);
  line.receiving = in.rest();
  return line;
}

Line load_line(const View& view, uint32_t number) {
  if (!has_history(view)) return {.number = number};
  const std::string key = numbered_key(Table::line, number);
  const auto value = view.get(key);
  return value ? decode_line(key, *value) : Line{.number = number};
}

std::vector<Line> read_lines(const View& view) {
  return read_table(view, Table::line, decode_line);
}

void save_line(Txn& txn, const Line& line) {
  Encoder out;
  out.u8((line.changed ? kChanged : 0) | (line.restoring ? kRestoring : 0));
  out.varint(line.newest).varint(line.next_id).varint(line.target).varint(line.shift);
  txn.put(numbered_key(Table::line, line.number), out.bytes(line.receiving).take());
}

void erase_line(Txn& txn, uint32_t number) { txn.erase(numbered_key(Table::line, number)); }

HistoryTotals load_history_totals(const View& view) {
  const auto value = has_history(view) ? view.get(key_in(Table::history).take()) : std::nullopt;
  if (!value) return {};
  Decoder in(*value, "totals of the snapshots");
  const HistoryTotals totals{static_cast<uint32_t>(in.varint(kMostNumbers)), in.varint()};
  in.expect(in.done() && totals.next_number > 0);
  return totals;
}

void save_history_totals(Txn& txn, const HistoryTotals& totals) {
  txn.put(key_in(Table::history).take(),
          Encoder().varint(totals.next_number).varint(totals.held_bytes).take());
}

uint32_t draw_number(Txn& txn) {
  require(has_history(txn));
  const HistoryTotals totals = load_history_totals(txn);
  if (totals.next_number == kMostNumbers) {
    fail(ENOSPC, "a pool can make or receive {} snapshots in its life", kMostNumbers - 1);
  }
  save_history_totals(txn, {totals.next_number + 1, totals.held_bytes});
  return totals.next_number;
}

void check_snapshot_name(std::string_view name) {
  const auto is_control = [](unsigned char byte) { return byte < ' ' || byte == 0x7f; };
  if (!is_name(name) || std::ranges::any_of(name, is_control)) {
    fail(EINVAL,
         "a snapshot's name has 1 to {} bytes, none of them a slash or a control character, and "
         "is neither '.' nor '..'",
         kMaxNameBytes);
  }
}

Snapshot add_snapshot(Txn& txn, Snapshot snapshot) {
  check_snapshot_name(snapshot.name);
  if (find_snapshot(txn, snapshot.name)) {
    fail(EEXIST, "there is already a snapshot named '{}'", snapshot.name);
  }
  Line line = load_line(txn, snapshot.line);
  require(!line.restoring && snapshot.next_id < kLocalIds);
  snapshot.number = line.newest = draw_number(txn);
  snapshot.next_id = line.next_id = std::max(line.next_id, snapshot.next_id);
  line.changed = false;
  save_line(txn, line);
  save_snapshot(txn, snapshot);
  return snapshot;
}

}  // namespace mendfs

#include "fs/tree/reservations.h"

#include <algorithm>

#include "fs/tree/extents.h"
#include "fs/tree/state.h"
#include "fs/tree/walk.h"

namespace mendfs {
namespace {

struct Reservation {
  InodeId id{};
  uint64_t start = 0;
  uint64_t end = 0;
};

Encoder reservations_key() { return std::move(key_in(Table::setting).bytes("reserved/")); }

std::string reservation_key(InodeId id, uint64_t end) {
  return reservations_key().u64(raw(id)).u64(end).take();
}

Reservation decode_reservation(std::string_view key, std::string_view value) {
  Decoder in(key.substr(reservations_key().take().size()), "reservation");
  const InodeId id{in.u64()};
  const uint64_t end = in.u64();
  in.expect(end > 0 && end <= kMaxFileBytes);
  return {id, Decoder(value, "reservation").varint(end - 1), end};
}

std::vector<Reservation> find_reservations(const View& view, InodeId id, uint64_t start,
                                           uint64_t end) {
  std::vector<Reservation> found;
  view.scan(reservations_key().u64(raw(id)).take(), reservation_key(id, start + 1),
            [&](std::string_view key, std::string_view value) {
              const Reservation range = decode_reservation(key, value);
              if (range.start < end) found.push_back(range);
              return range.end < end;
            });
  return found;
}

void count_reserved(Tree::State& tree, Txn& txn, InodeId id, int64_t bytes) {
  const auto add = [&tree, id](int64_t more) {
    tree.reserved[id] += more;
    if (tree.reserved[id] == 0) tree.reserved.erase(id);
  };
  add(bytes);
  txn.on_rollback([add, bytes] { add(-bytes); });
  tree.store.log().reserve(txn, bytes);
}

void add_reservation(Tree::State& tree, Txn& txn, const Reservation& range) {
  if (range.start >= range.end) return;
  txn.put(reservation_key(range.id, range.end), Encoder().varint(range.start).take());
  count_reserved(tree, txn, range.id, static_cast<int64_t>(range.end - range.start));
}

// In pages, since a compressed file has 32 million extents for each TiB.
void add_holes(Tree::State& tree, Txn& txn, Reservation range) {
  for (bool more = true; more;) {
    const auto extents = find_extents(txn, range.id, range.start, range.end, kStepRecords);
    for (const Extent& extent : extents) {
      add_reservation(tree, txn, {range.id, range.start, extent.start});
      range.start = extent.end();
    }
    more = extents.size() == kStepRecords;
  }
  add_reservation(tree, txn, range);
}

}  // namespace

void reserve_holes(Tree::State& tree, Txn& txn, InodeId id, uint64_t start, uint64_t end) {
  unreserve(tree, txn, id, start, end);
  add_holes(tree, txn, {id, start, end});
}

void unreserve(Tree::State& tree, Txn& txn, InodeId id, uint64_t start, uint64_t end) {
  if (!tree.reserved.contains(id) || start >= end) return;
  for (const Reservation& range : find_reservations(txn, id, start, end)) {
    txn.erase(reservation_key(id, range.end));
    count_reserved(tree, txn, id, -static_cast<int64_t>(range.end - range.start));
    add_reservation(tree, txn, {id, range.start, start});
    add_reservation(tree, txn, {id, end, range.end});
  }
}

bool is_reserved(Store& store, InodeId id, uint64_t start, uint64_t end) {
  return store.log().reserved() > 0 && with_view(store.meta(), [&](const View& view) {
           return !find_reservations(view, id, start, end).empty();
         });
}

uint64_t reserved_bytes(Store& store) {
  uint64_t bytes = store.log().reserved();
  if (bytes > 0) return bytes;
  walk(store.meta(), reservations_key().take(),
       [&](const View& view, std::string_view key, std::string_view value) {
         const Reservation range = decode_reservation(key, value);
         if (!find_inode(view, range.id)) return;
         bytes += range.end - range.start;
         for (const Extent& extent : find_extents(view, range.id, range.start, range.end))
           bytes -= extent.clip(range.start, range.end).size();
       });
  return bytes;
}

void load_reservations(Tree::State& tree) {
  const std::string prefix = reservations_key().take();
  for (std::string from = prefix;;) {
    const auto records = read_records(View(tree.meta), prefix, from, kStepRecords);
    if (records.empty()) return;
    Txn txn(tree.meta);
    for (const Record& record : records) {
      const Reservation range = decode_reservation(record.key, record.value);
      txn.erase(record.key);
      if (find_inode(txn, range.id)) add_holes(tree, txn, range);
    }
    from = key_after(records.back().key);
  }
}

}  // namespace mendfs

// Changing the contents of files: writes, holes and shared copies.

#include <algorithm>

#include "base/log.h"
#include "fs/tree/extents.h"
#include "fs/tree/history/tree_view.h"
#include "fs/tree/packer.h"
#include "fs/tree/reservations.h"
#include "fs/tree/rewrite.h"
#include "fs/tree/state.h"

namespace mendfs {
namespace {

uint64_t checked_end(FileRange range) {
  if (range.offset > kMaxFileBytes || range.length > kMaxFileBytes - range.offset) {
    fail(EFBIG, "a file holds at most {} bytes", kMaxFileBytes);
  }
  return range.offset + range.length;
}

Change change_at(const Inode& file, uint64_t offset) {
  return offset >= file.size ? Change::grow : Change::other;
}

void save_changed(Tree::State& tree, Txn& txn, Inode& file) {
  file.mtime = file.ctime = tree.options.clock();
  save_inode(txn, file);
}

// Makes [start, end), which the `old` extents overlap, hold the `fresh` ones and holes between
// them.
void replace(Tree::State& tree, Txn& txn, Inode& file, uint64_t start, uint64_t end,
             const std::vector<Extent>& old, const std::vector<Extent>& fresh) {
  for (const Extent& extent : fresh) tree.store.log().retain(txn, extent.charged());
  file.stored_bytes -= cut_extents(tree.store, txn, old, start, end);
  const uint32_t birth = load_line(txn, number_in(file.id)).newest;
  for (Extent extent : fresh) {
    extent.birth = birth;
    insert_extent(txn, extent);
    unreserve(tree, txn, file.id, extent.start, extent.end());
    file.stored_bytes += extent.size();
  }
  file.size = std::max(file.size, end);
  save_changed(tree, txn, file);
}

bool is_exempt(Tree::State& tree, InodeId id) {
  const auto flags = [&](const View& view) { return load_inode(view, id).flags; };
  return (with_view(tree.meta, flags) & kNoCompression) != 0;
}

// Reserved room does not cover extents, so there each must surely save more than it takes.
constexpr size_t kLeastReservedRunBytes = 8 * kKiB;

Packer pack_write(Tree::State& tree, InodeId id, uint64_t offset, Bytes data, Compression how) {
  const bool was_shrinking = tree.shrinking == id;
  Packer packer(tree.store, how);
  if (was_shrinking) packer.hope();
  if (!packer.would_try(offset, data) || is_exempt(tree, id)) {
    packer.add_plain(offset, data);
    return packer;
  }
  packer.add(offset, data);
  if (packer.hopeful() != was_shrinking) tree.shrinking = packer.hopeful() ? id : InodeId{};
  return packer;
}

// Once short writes have made up a run. They have succeeded, whatever happens here.
void pack_short_writes(Tree::State& tree, InodeId id, uint64_t offset, Bytes data,
                       Compression how) {
  const uint32_t run_bytes = Packer::run_bytes(tree.store);
  const uint64_t end = run_bytes == 0 ? 0 : round_down(offset + data.size(), run_bytes);
  try {
    if (end > offset && !is_exempt(tree, id))
      pack_fresh_bytes(tree.store, id, {end - run_bytes, run_bytes}, how);
  } catch (const std::exception& error) {
    log_info("a part of inode {} stays uncompressed: {}", raw(id), error.what());
  }
}

// It asks for the room of the plain bytes, which is the most that they can take.
void write_step(Tree::State& tree, InodeId id, uint64_t offset, Bytes data, Purpose purpose) {
  if (is_reserved(tree.store, id, offset, offset + data.size())) purpose = Purpose::reserved;
  const Compression how = tree.compression;
  const bool waits = purpose == Purpose::reserved && data.size() < kLeastReservedRunBytes;
  const Packer packed = pack_write(tree, id, offset, data, waits ? Compression{} : how);
  restartable([&](Restart restart) {
    StripeLog& log = tree.store.log();
    StripeLog::Room room = log.make_room(data.size(), purpose, {raw(id), offset});
    Txn txn(tree.meta, restart);
    txn.on_rollback([&room] { room.give_up(); });  // Else all writers would wait for a cold read.
    Inode file = tree.load_for_writing(txn, id);
    check_flags(file, change_at(file, offset));
    const auto old = find_extents(txn, id, offset, std::min(offset + data.size(), file.size));
    // Releasing those will need these records, when it is too late to wait without the lock.
    for (const Extent& extent : old)
      (void)tree.store.table().live_bytes(txn, extent.location.stripe);
    txn.never_restart();

    std::vector<Extent> fresh = packed.append(room, txn, Packer::Misfit::plain);
    for (Extent& extent : fresh) extent.id = id;
    tree.scatter.note_write(txn, file, {offset, data.size()});
    replace(tree, txn, file, offset, offset + data.size(), old, fresh);
  });
  if (how && (waits || data.size() < kShortWriteBytes))
    pack_short_writes(tree, id, offset, data, how);
}

void write_steps(Tree::State& tree, InodeId id, uint64_t offset, Bytes data) {
  checked_end({offset, data.size()});
  for (size_t done = 0; done < data.size(); done += StripeLog::kMaxAppendBytes) {
    const size_t length = std::min(data.size() - done, StripeLog::kMaxAppendBytes);
    write_step(tree, id, offset + done, data.subspan(done, length), Purpose::user);
  }
}

void mark_unstored(Tree::State& tree, InodeId id, uint64_t start, uint32_t length) {
  tree.store.log().admit(false);
  Txn txn(tree.meta);
  Inode file = tree.load_for_writing(txn, id);
  check_flags(file, change_at(file, start));
  const uint64_t end = start + length;
  file.stored_bytes -= cut_extents(tree.store, txn, find_extents(txn, id, start, end), start, end);
  save_extent(txn, {id, start, {kNoStripe, 0, length}, load_line(txn, kOwnLine).newest});
  file.stored_bytes += length;
  file.size = std::max(file.size, end);
  save_changed(tree, txn, file);
}

// Returns the length that it copied, which is 0 at the end of the source.
uint64_t clone_step(Tree::State& tree, InodeId from, FileRange range, InodeId to, uint64_t target) {
  tree.store.log().admit(true);
  return with_txn(tree.meta, [&](Txn& txn) -> uint64_t {
    Inode file = tree.load_for_writing(txn, to);
    check_flags(file, change_at(file, target));
    const TreeView source_tree = number_in(from) == number_in(to) ? TreeView(txn, std::nullopt)
                                                                  : TreeView::holding(txn, from);
    const Inode source_file = load_file(source_tree, source_tree.stored(from));
    const uint64_t size = source_file.size;
    if (range.offset >= size) return 0;
    const uint64_t source_end = range.offset + std::min(range.length, size - range.offset);
    const ExtentPage sources =
        source_tree.extents(source_file.id, range.offset, source_end, kStepRecords);
    uint64_t end = checked_end({target, sources.end - range.offset});
    const auto old = find_extents(txn, to, target, std::min(end, file.size), kStepRecords);
    end = step_end(old, end);

    const uint64_t length = end - target;
    std::vector<Extent> fresh;
    for (const Extent& source : sources.extents) {
      if (source.start >= range.offset + length) break;
      const Extent part = source.clip(range.offset, range.offset + length);
      fresh.push_back({to, target + (part.start - range.offset), part.location, 0, 0, part.run});
    }
    replace(tree, txn, file, target, end, old, fresh);
    return length;
  });
}

}  // namespace

void Tree::write(InodeId id, uint64_t offset, Bytes data) {
  const auto pass = state_->writing(id);
  write_steps(*state_, id, offset, data);
}

void Snapshots::write_to_head(InodeId id, uint64_t offset, Bytes data) {
  write_steps(tree_, id, offset, data);
}

uint64_t Snapshots::clone_to_head(InodeId from, FileRange range, InodeId to, uint64_t to_offset) {
  return clone_step(tree_, from, range, to, to_offset);
}

void Tree::write_mapped(InodeId id, uint64_t offset, Bytes data) {
  const auto pass = state_->writing(id);
  checked_end({offset, data.size()});
  std::exception_ptr failure;
  for (size_t done = 0; done < data.size(); done += StripeLog::kMaxAppendBytes) {
    const size_t length = std::min(data.size() - done, StripeLog::kMaxAppendBytes);
    try {
      write_step(*state_, id, offset + done, data.subspan(done, length), Purpose::mapped);
    } catch (const std::exception&) {
      failure = std::current_exception();
      mark_unstored(*state_, id, offset + done, static_cast<uint32_t>(length));
    }
  }
  if (failure) std::rethrow_exception(failure);
}

void Tree::punch(InodeId id, FileRange range) {
  const auto pass = state_->changing(id);
  const uint64_t range_end = checked_end(range);
  for (uint64_t start = range.offset; start < range_end;) {
    state_->store.log().admit_slight_growth();
    if (start > range.offset) state_->store.log().pace_bulk_changes();
    with_txn(state_->meta, [&](Txn& txn) {
      Inode file = state_->load_for_writing(txn, id);
      check_flags(file, Change::other);
      const auto old = find_extents(txn, id, start, range_end, kStepRecords);
      const uint64_t end = step_end(old, range_end);
      file.stored_bytes -= cut_extents(state_->store, txn, old, start, end);
      unreserve(*state_, txn, id, start, end);
      save_changed(*state_, txn, file);
      start = end;
    });
  }
}

void Tree::allocate(InodeId id, FileRange range, bool keep_size) {
  const auto pass = state_->changing(id);
  const uint64_t end = checked_end(range);
  state_->store.log().admit_slight_growth();
  StripeLog& log = state_->store.log();
  const uint64_t reserved = log.reserved();
  const uint64_t free_bytes = log.space().free_bytes;
  with_txn(state_->meta, [&](Txn& txn) {
    Inode file = state_->load_for_writing(txn, id);
    check_flags(file, Change::grow);
    reserve_holes(*state_, txn, id, range.offset, end);
    if (log.reserved() > reserved + free_bytes) {
      fail(ENOSPC, "the pool has no room for {} bytes", range.length);
    }
    if (!keep_size) file.size = std::max(file.size, end);
    save_changed(*state_, txn, file);
  });
}

uint64_t Tree::clone(InodeId from, FileRange range, InodeId to, uint64_t to_offset) {
  const auto pass = state_->changing(to);
  const Inode source = state_->read_inode(from);
  check_is_file(source);
  const uint64_t size = source.size;
  const uint64_t length = std::min(range.length, size - std::min(size, range.offset));
  const uint64_t to_end = checked_end({to_offset, length});
  if (from == to && to_offset < range.offset + length && range.offset < to_end) {
    fail(EINVAL, "a range cannot be copied onto itself");
  }
  uint64_t done = 0;
  while (done < length) {
    const uint64_t copied =
        clone_step(*state_, from, {range.offset + done, length - done}, to, to_offset + done);
    if (copied == 0) break;
    done += copied;
    if (done < length) state_->store.log().pace_bulk_changes();
  }
  return done;
}

}  // namespace mendfs

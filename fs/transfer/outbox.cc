#include "fs/transfer/outbox.h"

#include <algorithm>
#include <utility>

#include "base/error.h"
#include "fs/tree/history/tree_view.h"
#include "fs/tree/walk.h"

namespace mendfs {
namespace {

constexpr uint64_t kMostWaitingMemory = 4 * kMiB;
// Shorter runs are left to the Tree, which loads their surroundings only if other reads want them.
constexpr uint32_t kLeastPrefetchBytes = 64 * kKiB;

std::string path_in_snapshot(MetaStore& meta, InodeId shown) {
  const std::optional<std::string> path = with_view(meta, [&](const View& view) {
    const TreeView tree = TreeView::holding(view, shown);
    return path_of(tree, first_name(tree, tree.stored(shown)));
  });
  return path ? "/" + *path : fmt::format("inode {}", local_id(shown));
}

}  // namespace

Outbox::Outbox(const Tree& tree, uint32_t snapshot, const StreamHeader& header, StreamSink sink,
               TransferWatch watch, size_t frame_bytes)
    : tree_(tree),
      snapshot_(snapshot),
      watch_(std::move(watch)),
      frame_bytes_(frame_bytes),
      total_bytes_(header.total_bytes),
      frames_(std::move(sink)) {
  frames_.add(encode_header(header));
  frames_.end_frame();
}

void Outbox::add(const Operation& operation) {
  const auto* copy = std::get_if<op::Copy>(&operation);
  waiting_.push_back(
      {encode_operation(operation), {}, copy != nullptr ? copy->range : FileRange{}});
  waiting_memory_ += sizeof(Waiting) + waiting_.back().encoded.size();
  keep_in_bounds();
}

void Outbox::add_data(const Extent& extent) {
  const InodeId file = id_under(snapshot_, local_id(extent.id));
  for (uint64_t start = extent.start; start < extent.end();) {
    const Extent part = extent.clip(start, round_down(start, frame_bytes_) + frame_bytes_);
    const bool continues = !waiting_.empty() && waiting_.back().file == file &&
                           waiting_.back().range.offset + waiting_.back().range.length == start;
    if (!continues || start % frame_bytes_ == 0) {
      waiting_.push_back({{}, file, {start, 0}});
      waiting_memory_ += sizeof(Waiting);
    }
    waiting_.back().range.length += part.end() - start;
    waiting_data_ += part.end() - start;
    start = part.end();
    want(part.location);
    keep_in_bounds();
  }
}

void Outbox::want(const Location& location) {
  if (!wanted_.empty()) {
    Location& last = wanted_.back();
    if (last.stripe == location.stripe && location.offset >= last.offset &&
        location.offset - last.offset <= last.length + kLeastPrefetchBytes) {
      last.length = std::max(last.length, location.offset - last.offset + location.length);
      return;
    }
    if (last.length < kLeastPrefetchBytes) wanted_.pop_back();
  }
  wanted_.push_back(location);
}

void Outbox::prefetch() {
  StripeLog& log = tree_.store().log();
  window_ = std::max<uint64_t>(log.read_ahead_bytes(2), 2 * frame_bytes_);
  if (wanted_.empty()) return;
  std::vector<StripeLog::Range> ranges;
  with_view(tree_.store().meta(), [&](const View& view) {
    ranges.clear();
    for (const Location& at : wanted_) {
      try {
        if (at.length >= kLeastPrefetchBytes) {
          ranges.push_back({log.pin(view, at.stripe), at.offset, at.length});
        }
      } catch (const Error&) {
        continue;  // The bytes have moved or are lost, as their read will find.
      }
    }
  });
  wanted_.clear();
  log.prefetch(ranges);
}

// In batches, so that prefetches are few and large.
void Outbox::keep_in_bounds() {
  if (waiting_data_ <= window_ && waiting_memory_ <= kMostWaitingMemory) return;
  prefetch();
  while (waiting_data_ > window_ / 8 * 7 || waiting_memory_ > kMostWaitingMemory / 8 * 7) {
    write_first();
  }
}

void Outbox::read_data(const Waiting& data, MutableBytes into) const {
  try {
    if (tree_.read(data.file, data.range.offset, into) < into.size()) fail(EIO, "it ends early");
  } catch (const Error& error) {
    fail(error.code(), "cannot read {} at byte {}: {}",
         path_in_snapshot(tree_.store().meta(), data.file), data.range.offset, error.what());
  }
}

void Outbox::write_first() {
  Waiting first = std::move(waiting_.front());
  waiting_.pop_front();
  waiting_memory_ -= sizeof(Waiting) + first.encoded.size();
  const size_t data_bytes = first.encoded.empty() ? static_cast<size_t>(first.range.length) : 0;
  waiting_data_ -= data_bytes;
  if (data_bytes > 0) first.encoded = encode_operation(op::Data{first.range, {}});
  if (frames_.filled() + first.encoded.size() + data_bytes > frame_bytes_) {
    frames_.end_frame();
    report();
  }
  frames_.add(first.encoded);
  if (data_bytes > 0) read_data(first, frames_.extend(data_bytes));
  done_bytes_ += first.range.length;
}

uint64_t Outbox::finish() {
  add(op::End{});
  prefetch();
  while (!waiting_.empty()) write_first();
  frames_.end_frame();
  return frames_.bytes_written();
}

}  // namespace mendfs

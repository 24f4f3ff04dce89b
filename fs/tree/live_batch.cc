#include "fs/tree/live_batch.h"

#include <algorithm>
#include <cerrno>
#include <map>

#include "base/error.h"
#include "fs/tree/runs.h"

namespace mendfs {
namespace {

// The rest of an append is left for padding.
constexpr uint64_t kMostPackedBytes = StripeLog::kMaxAppendBytes - 2 * kMaxRunBytes;

uint32_t end_in_stripe(const Location& at) { return at.offset + at.length; }

// Plain bytes keep their offsets, and each run gets a space of its own above those.
uint64_t address_of_run(const Location& at) { return (uint64_t{at.offset} + 1) << 24 | 1ULL << 60; }

bool holder_is_exempt(const View& view, InodeId id) {
  try {
    const auto inode = find_inode(view, id);
    return inode && (inode->flags & kNoCompression) != 0;
  } catch (const Error& error) {
    if (error.code() != EIO) throw;
    return true;  // A damaged inode must not keep its bytes from being saved.
  }
}

std::vector<FileRange> merged(std::vector<FileRange> ranges) {
  std::ranges::sort(ranges, {}, &FileRange::offset);
  std::vector<FileRange> apart;
  for (const FileRange& range : ranges) {
    if (apart.empty() || range.offset > apart.back().offset + apart.back().length) {
      apart.push_back(range);
    }
    FileRange& last = apart.back();
    last.length = std::max(last.length, range.offset + range.length - last.offset);
  }
  return apart;
}

}  // namespace

uint64_t LiveBatch::address_of(const Extent& extent) {
  return extent.is_compressed() ? address_of_run(extent.location) + extent.run.skip
                                : extent.location.offset;
}

LiveBatch::LiveBatch(Store& store, StripeId stripe, uint32_t from, uint32_t to, bool converting)
    : store_(store), stripe_(stripe), run_bytes_(Packer::run_bytes(store)) {
  // A step ends where a stripe does, so that the caller can commit without sealing a short one.
  const uint64_t room = store.log().open_room();
  const CodeId code = store.table().current_code();
  with_view(store.meta(), [&](const View& view) {
    sources_.clear();
    how_ = load_compression(view);
    gather(view, from, to, how_ ? std::max<uint64_t>(room, run_bytes_) : room);
    if (sources_.empty()) return;
    pin_ = store.log().pin(view, stripe);
    const auto use = store.table().stripe(view, stripe);
    outdated_ = use && use->stripe.code != code;
  });
  if (!outdated_) return;
  // Compaction does a conversion's work, unless it is needed to make room.
  const Space space = store.log().space();
  may_grow_ = converting
                  ? space.free_bytes > StripeLog::kMaxAppendBytes
                  : space.ready_bytes > store.log().reserved() + 2 * store.log().stripe_capacity();
}

uint32_t LiveBatch::end() const { return end_in_stripe(sources_.back().at); }

// Plain extents that only touch stay apart, since a run of two files would count for both.
void LiveBatch::gather(const View& view, uint32_t from, uint32_t to, uint64_t room) {
  uint64_t most = how_ ? kMostPackedBytes : StripeLog::kMaxAppendBytes;
  uint64_t stored = 0;
  uint64_t decoded = 0;
  size_t visited = 0;
  std::map<InodeId, bool> exempt;
  const auto note_holder = [&](InodeId id) {
    if (!how_) return;
    if (!exempt.contains(id)) exempt[id] = holder_is_exempt(view, id);
    sources_.back().exempt = sources_.back().exempt || exempt[id];
  };

  const auto add_run = [&](const Extent& extent) {
    const Location& at = extent.location;
    if (extent.stripe_end() > to) return true;
    if (sources_.empty() || sources_.back().live.empty() ||
        sources_.back().at.offset != at.offset) {
      most = kMostPackedBytes;
      if (!sources_.empty() && (stored + at.length > room || decoded + extent.run.whole > most ||
                                visited >= kStepRecords)) {
        return false;
      }
      sources_.push_back({at, extent.run});
      stored += at.length;
      decoded += extent.run.whole;
    }
    note_holder(extent.id);
    Source& source = sources_.back();
    source.live.push_back({extent.run.skip, extent.size()});
    if (source.live.size() < kStepRecords) return true;
    source.live = {{0, source.run.whole}};  // Its other holders may want any of it.
    return false;
  };

  const auto add_plain = [&](const Extent& extent) {
    const Location& at = extent.location;
    if (stored >= room || decoded >= most || visited >= kStepRecords) return false;
    if (sources_.empty() || !sources_.back().live.empty() || at.offset >= end()) {
      sources_.push_back({{stripe_, at.offset, 0}});
    }
    note_holder(extent.id);
    const uint32_t reach = std::clamp(end_in_stripe(at), end(), to);
    const uint64_t more = std::min<uint64_t>({reach - end(), room - stored, most - decoded});
    sources_.back().at.length += more;
    stored += more;
    decoded += more;
    return true;
  };

  view.scan(key_of(Table::reverse, stripe_), reverse_key(stripe_, from),
            [&](std::string_view key, std::string_view value) {
              const Extent extent = decode_reverse(key, value);
              const bool goes_on = extent.location.offset < to &&
                                   (extent.is_compressed() ? add_run(extent) : add_plain(extent));
              ++visited;
              return goes_on;
            });
}

Packer LiveBatch::pack() {
  stored_ = Buffer(StripeLog::kMaxAppendBytes);
  size_t done = 0;
  for (auto source = sources_.begin(); source != sources_.end();) {
    Location row = source->at;
    while (++source != sources_.end() && source->at.offset == end_in_stripe(row)) {
      row.length += source->at.length;
    }
    store_.log().read(pin_, row.offset, stored_.span().subspan(done, row.length),
                      Access::background);
    done += row.length;
  }

  Packer packer(store_, how_);
  done = 0;
  for (Source& source : sources_) {
    const Bytes bytes = stored_.span().subspan(done, source.at.length);
    done += bytes.size();
    if (!source.live.empty()) {
      repack(packer, source, bytes);
    } else if (source.exempt) {
      packer.add_plain(source.at.offset, bytes);
    } else {
      packer.hope();
      packer.add(source.at.offset, bytes);
    }
  }
  return packer;
}

void LiveBatch::repack(Packer& packer, Source& source, Bytes stored) {
  const uint64_t address = address_of_run(source.at);
  const std::vector<FileRange> live = merged(std::move(source.live));
  const bool too_long = stored.size() > run_bytes_;
  const Compression wanted = source.exempt ? Compression{} : how_;
  const bool converts = outdated_ && (wanted || may_grow_);
  if (!too_long && !converts && live.front().length == source.run.whole) {
    return packer.add_run(address, stored, source.run);
  }

  std::vector<uint8_t>& whole = decoded_.emplace_back(source.run.whole);
  try {
    decode_run(source.run.method, stored, whole);
  } catch (const Error&) {
    // It passed its checksums, so the fault may be this process's. A copy loses nothing.
    if (too_long) throw;
    return packer.add_run(address, stored, source.run);
  }
  Packer fresh(store_, wanted || may_grow_ ? wanted : Compression{source.run.method});
  for (const FileRange& range : live) {
    fresh.hope();
    fresh.add(address + range.offset, Bytes(whole).subspan(range.offset, range.length));
  }
  if (too_long || may_grow_ || fresh.stored_bytes() <= stored.size()) {
    packer.add_all(std::move(fresh));
  } else {
    packer.add_run(address, stored, source.run);
  }
}

}  // namespace mendfs

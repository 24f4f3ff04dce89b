#include <algorithm>
#include <bit>
#include <cerrno>
#include <cstring>
#include <list>

#include "base/error.h"
#include "base/log.h"
#include "codec/algebra/construction.h"
#include "fs/log/core.h"
#include "fs/shard/column.h"

namespace mendfs {

struct DraftShards {
  struct Shard {
    ShardMove move;
    uint64_t digest = 0;
    std::shared_ptr<ShardIo::DraftFile> file;
    bool durable = false;
  };
  StripeId id{};
  uint64_t file_bytes = 0;
  RestoreResult result;
  std::vector<Shard> shards;
};

namespace {

void check_moves(const Stripe& stripe, const std::vector<ShardMove>& moves) {
  std::vector<DiskId> after = stripe.disks;
  ShardSet seen = 0;
  for (const auto& [shard, to] : moves) {
    require(shard >= 0 && shard < std::ssize(after) && (seen & shard_bit(shard)) == 0);
    seen |= shard_bit(shard);
    if (to == DiskId{} || (after[shard] != to && std::ranges::count(after, to) != 0)) {
      fail(EEXIST, "disk {} cannot take shard {} of stripe {}", raw(to), shard, raw(stripe.id));
    }
    after[shard] = to;
  }
}

std::vector<Slot> cells_of(const Scheme& scheme, std::span<const ShardMove> moves) {
  std::vector<Slot> cells;
  for (const ShardMove& move : moves) {
    for (uint32_t row = 0; row < scheme.rows; ++row)
      cells.push_back(move.shard * scheme.rows + row);
  }
  return cells;
}

// Besides the lost shards, as many helpers on slow disks as the code can spare.
ShardSet shards_to_avoid(StoreCore& core, const StripeLayout& layout,
                         std::span<const ShardMove> moves) {
  ShardSet avoid = core.io.to_avoid(layout, Priority::background);
  for (int shard = 0; shard < layout.code().n(); ++shard) {
    if (std::popcount(avoid) >= layout.code().tolerates()) break;
    const auto disk = core.members.disk(layout.stripe.disks[shard]);
    if (disk && disk->slow() && std::ranges::count(moves, shard, &ShardMove::shard) == 0) {
      avoid |= shard_bit(shard);
    }
  }
  return avoid;
}

// The size by which a plan's seeks are weighed. A pool whose full shards have no more than half the
// usual size was not laid out for them, and counts as if they had all of it.
uint64_t judged_shard_bytes(StoreCore& core, const StripeLayout& layout) {
  const uint64_t full = core.placements.current()->shard_bytes();
  if (full > kUsualShardBytes / 2) return layout.body_bytes();
  return layout.body_bytes() * kUsualShardBytes / full;
}

struct Approach {
  Planning planning = Planning::search;
  size_t cells_held = 0;  // By a Column, if no read fails.
};

Approach choose_approach(StoreCore& core, const StripeLayout& layout, std::vector<Slot> wanted,
                         ShardSet avoid) {
  const size_t count = wanted.size();
  std::erase_if(wanted,
                [&](Slot cell) { return (avoid & shard_bit(layout.scheme->shard_of(cell))) == 0; });
  const Code& code = layout.code();
  auto plan = code.decode_plan(wanted, avoid);
  // The seeks of a short stripe outweigh the bytes that they skip.
  const uint64_t bytes = judged_shard_bytes(core, layout);
  const bool pays = plan && head_time(plan->reads(), code.rows(), bytes) <
                                plain_head_time(code.construction().layout, bytes);
  if (!pays) plan = code.decode_plan(wanted, avoid, Planning::plain);
  return {pays ? Planning::search : Planning::plain, count + (plan ? plan->reads().size() : 0)};
}

// The bodies of some shards, one after another.
struct Bodies {
  Budget::Lease lease;
  Buffer bytes;
};

// Null if some bytes cannot be had. Whole cells are read where memory allows, since a plan's reads
// then come in the fewest runs.
std::shared_ptr<Bodies> gather(StoreCore& core, const StripeLayout& layout,
                               std::span<const ShardMove> moves, RestoreResult& result,
                               const std::function<void()>& queued) {
  const Scheme& scheme = *layout.scheme;
  const std::vector<Slot> wanted = cells_of(scheme, moves);
  const uint64_t bytes = wanted.size() * layout.stripe.cell_bytes;
  ShardSet avoid = shards_to_avoid(core, layout, moves);
  const Approach approach = choose_approach(core, layout, wanted, avoid);
  const uint64_t allowance = core.budget.prospect(Budget::Use::jobs);
  const std::vector<Span> spans =
      layout.spans(scheme.data_cell_count() + wanted.size(),
                   std::max(allowance - std::min(allowance, bytes), core.budget.most() / 8));
  auto bodies = std::make_shared<Bodies>();
  bodies->lease = lease_for_job(core, bytes + approach.cells_held * spans.back().length);
  bodies->bytes = Buffer(bytes);
  const uint64_t read_before = result.bytes_read;
  for (const Span span : spans) {
    Column column(core.io, layout, span, avoid, {.priority = Priority::background});
    const bool whole = column.obtain(wanted, approach.planning, queued);
    result.bytes_read += column.bytes_read();
    if (!whole) return nullptr;
    avoid = column.avoided();
    for (size_t i = 0; i < wanted.size(); ++i) {
      std::memcpy(bodies->bytes.data() + i * layout.stripe.cell_bytes + span.offset,
                  column.data(wanted[i]), span.length);
    }
  }
  bodies->lease.shrink_to(bytes);
  const bool decoded = std::ranges::any_of(
      moves, [&](const ShardMove& move) { return (avoid & shard_bit(move.shard)) != 0; });
  result.rs_bytes_read += decoded ? scheme.data_cell_count() * layout.file_bytes() / scheme.rows
                                  : result.bytes_read - read_before;
  return bodies;
}

void write_drafts(StoreCore& core, const StripeLayout& layout, std::span<const ShardMove> moves,
                  DraftShards& draft, const std::function<void()>& queued) {
  const auto bodies = gather(core, layout, moves, draft.result, queued);
  draft.result.lost |= !bodies;
  std::vector<std::pair<ShardIo::Write, DraftShards::Shard>> started;
  for (size_t i = 0; bodies && i < moves.size(); ++i) {
    const auto [shard, to] = moves[i];
    const Bytes body = bodies->bytes.span().subspan(i * layout.body_bytes(), layout.body_bytes());
    auto image = std::make_shared<ShardImage>(core.io.pool(), core.io.keys(), layout, shard,
                                              std::vector{body}, bodies);
    const uint64_t digest = image->digest();
    // Fresh checksums must never bless other bytes than were sealed. Parity alone may differ: that
    // is how parity that disagreed with the data is mended. A salvaged record may lack the digest.
    if (digest != layout.stripe.digests[shard] && layout.stripe.digests[shard] != 0 &&
        (layout.scheme->with_data & shard_bit(shard)) != 0) {
      log_error("shard {} of stripe {} decodes to other bytes than were written", shard,
                raw(draft.id));
      draft.result.lost = draft.result.mismatch = true;
      continue;
    }
    auto [write, file] = core.io.write_draft(std::move(image), to);
    started.emplace_back(std::move(write), DraftShards::Shard{moves[i], digest, std::move(file)});
  }
  for (auto& [write, shard] : started) {
    if (core.io.await(write) == 0) draft.shards.push_back(std::move(shard));
  }
}

void make_durable(StoreCore& core, const std::vector<Draft>& drafts) {
  std::map<DiskId, std::vector<DraftShards::Shard*>> by_disk;
  for (const Draft& draft : drafts) {
    for (DraftShards::Shard& shard : draft->shards) by_disk[shard.move.to].push_back(&shard);
  }
  std::vector<std::pair<DraftShards::Shard*, ShardIo::Write>> started;
  for (const auto& [disk, shards] : by_disk) {
    std::vector<std::shared_ptr<ShardIo::DraftFile>> files;
    for (DraftShards::Shard* shard : shards) files.push_back(std::move(shard->file));
    std::vector<ShardIo::Write> writes = core.io.publish(files);
    for (size_t i = 0; i < shards.size(); ++i) started.emplace_back(shards[i], writes[i]);
  }
  for (const auto& [shard, write] : started) {
    shard->durable = core.io.await(write) == 0;
    if (!shard->durable) core.health.set_unswept(write.disk, true);
  }
}

void record_moves(StoreCore& core, StripeId id, const std::vector<DraftShards::Shard>& written) {
  Txn txn(core.meta);
  auto layout = core.ledger.find(txn, id);
  for (const auto& [move, digest, file, durable] : written) {
    const ShardName name{id, move.shard};
    if (!layout) {
      core.janitor.condemn(txn, name, move.to);
      continue;
    }
    Stripe& stripe = layout->stripe;
    const DiskId from = std::exchange(stripe.disks[move.shard], move.to);
    if (from != move.to) {
      core.janitor.condemn(txn, name, from);
      core.janitor.note_move(txn, id);
    }
    core.janitor.pardon(txn, name, move.to);
    if (from == move.to) core.health.count(from, &DiskErrors::healed);
    core.health.withdraw_report(name);
    stripe.missing &= ~shard_bit(move.shard);
    stripe.digests[move.shard] = digest;
  }
  if (layout) core.ledger.put(txn, *layout);
}

}  // namespace

Draft draft_shards(StoreCore& core, StripeId id, const std::vector<ShardMove>& moves,
                   const std::function<void()>& queued) {
  // The claim also keeps the files of a stripe that dies meanwhile.
  const Janitor::Claim claim(core.janitor, id);
  const auto layout = find_layout(core, id);
  auto draft = std::make_shared<DraftShards>(DraftShards{id});
  if (!layout || moves.empty()) return draft;
  check_moves(layout->stripe, moves);
  std::vector<ShardMove> sorted = moves;
  std::ranges::sort(sorted, {}, &ShardMove::shard);
  draft->file_bytes = layout->file_bytes();

  core.io.close(id);
  // With little memory, the stripe is read again for each few shards.
  const size_t most = std::max<uint64_t>(1, core.budget.most() / 2 / layout->body_bytes());
  for (std::span rest = sorted; !rest.empty() && !draft->result.lost;) {
    const auto some = rest.first(std::min(most, rest.size()));
    write_drafts(core, *layout, some, *draft, queued);
    rest = rest.subspan(some.size());
  }
  return draft;
}

// A sweep may have taken a draft for a leftover meanwhile. Then renaming it fails.
std::vector<RestoreResult> publish_drafts(StoreCore& core, const std::vector<Draft>& drafts) {
  std::set<StripeId> ids;
  for (const Draft& draft : drafts) ids.insert(draft->id);
  std::list<Janitor::Claim> claims;
  for (const StripeId id : ids) claims.emplace_back(core.janitor, id);
  make_durable(core, drafts);

  std::vector<RestoreResult> results;
  for (const Draft& draft : drafts) {
    RestoreResult& result = results.emplace_back(draft->result);
    std::erase_if(draft->shards, [](const DraftShards::Shard& shard) { return !shard.durable; });
    for (const DraftShards::Shard& shard : draft->shards) {
      result.restored |= shard_bit(shard.move.shard);
      result.bytes_written += draft->file_bytes;
    }
    core.reader.forget(draft->id);
    if (!draft->shards.empty()) record_moves(core, draft->id, draft->shards);
  }
  core.placements.measure();
  return results;
}

}  // namespace mendfs

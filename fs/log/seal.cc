#include <algorithm>
#include <bit>
#include <cerrno>
#include <list>
#include <system_error>

#include "base/error.h"
#include "fs/log/codeword.h"
#include "fs/log/core.h"

namespace mendfs {
namespace {

bool drop_if_dead(StoreCore& core, Unsealed& stripe) {
  const MutexLock lock(stripe.encoding);
  Txn txn(core.meta);
  if (stripe.awaited || Ledger::live_bytes(txn, stripe.id) != 0) return false;
  stripe.attempted = true;
  stripe.codeword = nullptr;
  core.unsealed.retire(txn, stripe);
  return true;
}

void make_codeword(StoreCore& core, Unsealed& stripe) REQUIRES(stripe.encoding) {
  if (stripe.codeword) return;
  stripe.codeword =
      std::make_shared<Codeword>(core.io.pool(), core.io.keys(), core.budget, stripe, core.fill());
}

// One attempt to seal one stripe.
class Attempt {
 public:
  Attempt(StoreCore& core, Unsealed& source)
      : core_(core),
        source_(source),
        claim_(core.janitor, source.id),
        codeword_(take_codeword()),
        layout_(codeword_->layout()),
        writes_(layout_.code().n()) {
    layout_.stripe.disks = core.placements.current()->place(layout_);
  }
  Attempt(const Attempt&) = delete;
  Attempt& operator=(const Attempt&) = delete;

  // The data disks work while the parity is computed.
  void start() {
    for (const bool parity : {false, true}) {
      for (int shard = 0; shard < layout_.code().n(); ++shard) {
        if (((layout_.scheme->with_parity & shard_bit(shard)) != 0) == parity) write(shard);
      }
    }
    codeword_->drop_parity();
  }

  void finish() {
    await_shards();
    core_.placements.measure();
    Txn txn(core_.meta);
    core_.ledger.put(txn, layout_);
    source_.record = layout_.stripe;
    core_.unsealed.retire(txn, source_);
    core_.unannounced_shards |= !source_.awaited;
    sealed_ = true;
  }

  // No write of this attempt may land after those of the next.
  void clean_up() {
    if (sealed_) return;
    for (const ShardIo::Write& write : writes_) core_.io.await(write);
    for (const DiskId disk : layout_.stripe.disks) {
      if (disk != DiskId{}) core_.health.set_unswept(disk, true);
    }
  }

 private:
  std::shared_ptr<Codeword> take_codeword() {
    const MutexLock lock(source_.encoding);
    make_codeword(core_, source_);
    first_ = !std::exchange(source_.attempted, true);
    return std::exchange(source_.codeword, nullptr);
  }

  void write(int shard) {
    const auto image = codeword_->image(shard);
    layout_.stripe.digests[shard] = image->digest();
    writes_[shard] = core_.io.write(image, layout_.stripe.disks[shard], first_);
  }

  // Records in the layout where each shard went, and which are missing.
  void await_shards() {
    Stripe& stripe = layout_.stripe;
    const int n = layout_.code().n();
    int failure = 0;
    int shortage = 0;
    std::vector<DiskId> tried = stripe.disks;
    for (int shard = 0; shard < n; ++shard) {
      while (const int error = core_.io.await(std::exchange(writes_[shard], {}))) {
        if (is_shortage(error)) {
          shortage = error;
          break;
        }
        const DiskId other = core_.placements.current()->substitute(tried, layout_.file_bytes());
        if (other == DiskId{}) {
          stripe.missing |= shard_bit(shard);
          if (failure != ENOSPC) failure = error;
          break;
        }
        tried.push_back(other);
        stripe.disks[shard] = other;
        write(shard);
      }
    }
    // The stripe is sealed again later, rather than with less redundancy now.
    if (shortage != 0) {
      fail(shortage, "cannot write a stripe: {}", std::generic_category().message(shortage));
    }
    if (std::popcount(stripe.missing) > layout_.code().tolerates()) {
      fail(failure, "cannot write {} of the {} shards of a stripe{}", std::popcount(stripe.missing),
           n, failure == ENOSPC ? ": the disks are full" : "");
    }
  }

  StoreCore& core_;
  Unsealed& source_;
  Janitor::Claim claim_;
  bool first_ = false;
  std::shared_ptr<Codeword> codeword_;
  StripeLayout layout_;
  std::vector<ShardIo::Write> writes_;
  bool sealed_ = false;
};

}  // namespace

void encode_ahead(StoreCore& core, Unsealed& stripe, bool with_parity) {
  if (!stripe.encoding.try_lock()) return;
  const MutexLock lock(stripe.encoding, std::adopt_lock);
  if (stripe.attempted) return;
  make_codeword(core, stripe);
  if (with_parity) stripe.encoded_ahead = true;
  for (int shard = 0; shard < stripe.scheme->code->n(); ++shard) {
    if (with_parity || (stripe.scheme->with_parity & shard_bit(shard)) == 0) {
      stripe.codeword->image(shard);
    }
  }
}

void seal(StoreCore& core, const UnsealedList& stripes) {
  std::list<Attempt> attempts;
  std::exception_ptr failure;
  const auto guarded = [&](const auto& step) {
    try {
      step();
    } catch (const std::exception&) {
      if (!failure) failure = std::current_exception();
    }
  };
  for (const auto& stripe : stripes) {
    guarded([&] {
      if (!drop_if_dead(core, *stripe)) attempts.emplace_back(core, *stripe).start();
    });
  }
  for (Attempt& attempt : attempts) guarded([&] { attempt.finish(); });
  if (!failure) return;
  for (Attempt& attempt : attempts) attempt.clean_up();
  core.placements.measure();
  std::rethrow_exception(failure);
}

}  // namespace mendfs

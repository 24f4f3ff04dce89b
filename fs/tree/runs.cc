#include "fs/tree/runs.h"

#include <algorithm>

#include "base/error.h"

namespace mendfs {
namespace {

std::string run_totals_key() { return key_in(Table::setting).bytes("compressed").take(); }
std::string unconverted_key() { return key_in(Table::setting).bytes("unconverted").take(); }

}  // namespace

std::string compression_key() { return key_in(Table::setting).bytes("set/compress").take(); }

Compression load_compression(const View& view) {
  const auto text = view.get(compression_key());
  try {
    return text ? Compression::parse(*text) : Compression{};
  } catch (const Error&) {
    return {};  // A later release's.
  }
}

void note_unconverted(Txn& txn) { txn.put(unconverted_key(), ""); }
void note_converted(Txn& txn) { txn.erase(unconverted_key()); }
bool is_unconverted(const View& view) { return view.get(unconverted_key()).has_value(); }

RunTotals totals_of(const Extent& extent) {
  if (!extent.is_compressed()) return {};
  return {extent.size(), extent.stored_share()};
}

// Wrong sums are for fsck to report. They must not keep a file from being written or deleted.
RunTotals load_run_totals(const View& view) {
  const auto value = view.get(run_totals_key());
  if (!value || value->size() < 2 * sizeof(uint64_t)) return {};
  Decoder in(*value, "sums of compressed bytes");
  return {in.u64(), in.u64()};
}

void save_run_totals(Txn& txn, RunTotals totals) {
  txn.put(run_totals_key(), Encoder().u64(totals.file_bytes).u64(totals.stored_bytes).take());
}

void change_run_totals(Txn& txn, RunTotals less, RunTotals more) {
  const RunTotals all = load_run_totals(txn);
  save_run_totals(
      txn, {all.file_bytes - std::min(all.file_bytes, less.file_bytes) + more.file_bytes,
            all.stored_bytes - std::min(all.stored_bytes, less.stored_bytes) + more.stored_bytes});
}

RunCache::Decoded RunCache::find(const Extent& extent) {
  const MutexLock lock(mutex_);
  for (const Slot& slot : slots_) {
    if (slot.offset == extent.location.offset && slot.stripe == extent.location.stripe &&
        slot.bytes && slot.bytes->size() == extent.run.whole) {
      return slot.bytes;
    }
  }
  return nullptr;
}

void RunCache::add(const Extent& extent, Decoded bytes) {
  const MutexLock lock(mutex_);
  slots_.at(next_++ % slots_.size()) = {extent.location.stripe, extent.location.offset,
                                        std::move(bytes)};
}

void read_extent(Store& store, const Pin& pin, const Extent& extent, MutableBytes into,
                 Access access, RunCache* cache) {
  require(into.size() == extent.size());
  const Location& at = extent.location;
  if (!extent.is_compressed()) return store.log().read(pin, at.offset, into, access);
  const auto decode = [&](MutableBytes whole) {
    thread_local const Buffer scratch(kMaxRunBytes);
    const MutableBytes stored = scratch.span().first(at.length);
    store.log().read(pin, at.offset, stored, access);
    decode_run(extent.run.method, stored, whole);
  };
  if (extent.size() == extent.run.whole) return decode(into);
  RunCache::Decoded bytes = cache != nullptr ? cache->find(extent) : nullptr;
  if (!bytes) {
    const auto fresh = std::make_shared<std::vector<uint8_t>>(extent.run.whole);
    decode(*fresh);
    bytes = fresh;
    if (cache != nullptr) cache->add(extent, bytes);
  }
  std::copy_n(bytes->data() + extent.run.skip, into.size(), into.data());
}

}  // namespace mendfs

#include "fs/meta/recent_reads.h"

namespace mendfs {

size_t RecentReads::slot_of(std::string_view key) {
  return std::hash<std::string_view>()(key) % kMostRecords;
}

const RecentReads::Value* RecentReads::find(std::string_view key) const {
  const Lookup& lookup = lookups_[slot_of(key)];
  return lookup.era == era_ && lookup.key == key ? &lookup.value : nullptr;
}

void RecentReads::keep(std::string_view key, const Value& value) {
  if (key.size() + (value ? value->size() : 0) > kMostRecordBytes) return;
  lookups_[slot_of(key)] = {era_, std::string(key), value};
}

std::optional<RecentReads::Record> RecentReads::find_first(std::string_view from) const {
  const auto found = seeks_.lower_bound(from);
  if (found == seeks_.end() || found->second.from > from) return std::nullopt;
  return Record{found->first, found->second.value};
}

void RecentReads::keep_first(std::string_view from, std::string_view key, std::string_view value) {
  if (from.size() + key.size() + value.size() > kMostRecordBytes) return;
  if (seeks_.size() >= kMostRecords) seeks_.clear();
  seeks_.insert_or_assign(std::string(key), Seek{std::string(from), std::string(value)});
}

void RecentReads::clear() {
  ++era_;
  seeks_.clear();
}

}  // namespace mendfs

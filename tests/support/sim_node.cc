#include "tests/support/sim_node.h"

#include <algorithm>
#include <atomic>
#include <cstring>

namespace mendfs {

void tear(std::string& data, std::mt19937_64& random) {
  constexpr uint64_t kSectorBytes = 512;
  if (data.empty()) return;
  const uint64_t kept = round_down(random() % data.size(), kSectorBytes);
  std::memset(data.data() + kept, 0, data.size() - kept);
}

uint64_t SimNode::next_version() {
  static std::atomic<uint64_t> last = 0;
  return ++last;
}

void SimNode::apply(const Write& write, std::string& bytes) {
  const uint64_t end = write.offset + write.data.size();
  if (write.resizes || end > bytes.size()) bytes.resize(end);
  std::memcpy(bytes.data() + write.offset, write.data.data(), write.data.size());
}

void SimNode::apply(const Entries& changes, Entries& entries) {
  for (const auto& [name, node] : changes) {
    if (node) {
      entries[name] = node;
    } else {
      entries.erase(name);
    }
  }
}

void SimNode::write(uint64_t offset, std::string data) {
  version_ = next_version();
  apply(writes_.emplace_back(Write{offset, std::move(data)}), bytes_);
}

void SimNode::resize(uint64_t size) {
  version_ = next_version();
  apply(writes_.emplace_back(Write{size, {}, true}), bytes_);
}

SimNode::Ptr SimNode::find(const std::string& name) const {
  const auto found = entries_.find(name);
  return found == entries_.end() ? nullptr : found->second;
}

void SimNode::relink(const Entries& changes) { apply(relinks_.emplace_back(changes), entries_); }

void SimNode::sync() {
  for (const Write& write : writes_) apply(write, durable_bytes_);
  for (const Entries& changes : relinks_) apply(changes, durable_entries_);
  writes_.clear();
  relinks_.clear();
}

void SimNode::force_bytes(const std::string& bytes) {
  version_ = next_version();
  bytes_ = durable_bytes_ = bytes;
  writes_.clear();
}

void SimNode::force_link(const std::string& name, const Ptr& node) {
  for (Entries& changes : relinks_) changes.erase(name);
  apply({{name, node}}, entries_);
  apply({{name, node}}, durable_entries_);
}

void SimNode::flip_bit(uint64_t offset, int bit) {
  version_ = next_version();
  for (std::string* bytes : {&bytes_, &durable_bytes_}) {
    if (offset < bytes->size()) (*bytes)[offset] = static_cast<char>((*bytes)[offset] ^ 1 << bit);
  }
}

void SimNode::keep_some(std::mt19937_64& random) {
  for (Write& write : writes_) {
    const uint64_t fate = random() % 4;
    if (fate == 0) continue;
    if (fate == 1) tear(write.data, random);
    if (fate == 1 && random() % 2 == 0) write.data.resize(random() % (write.data.size() + 1));
    apply(write, durable_bytes_);
  }
  relinks_.resize(random() % (relinks_.size() + 1));
  for (const Entries& changes : relinks_) apply(changes, durable_entries_);
}

void SimNode::lose_unsynced(SimLoss loss, std::mt19937_64& random) {
  if (loss == SimLoss::none) return;
  if (loss == SimLoss::random && !(writes_.empty() && relinks_.empty())) keep_some(random);
  writes_.clear();
  relinks_.clear();
  if (bytes_ != durable_bytes_) version_ = next_version();
  bytes_ = durable_bytes_;
  entries_ = durable_entries_;
  removed = false;
  for (const auto& [name, node] : entries_) node->lose_unsynced(loss, random);
}

SimNode::Ptr SimNode::durable_copy() const {
  auto copy = std::make_shared<SimNode>(is_directory_);
  copy->force_bytes(bytes_);
  for (const auto& [name, node] : entries_) copy->force_link(name, node->durable_copy());
  return copy;
}

SimNode::Ptr SimNode::synced_copy() const {
  auto copy = std::make_shared<SimNode>(is_directory_);
  copy->force_bytes(durable_bytes_);
  for (const auto& [name, node] : durable_entries_) copy->force_link(name, node->synced_copy());
  return copy;
}

uint64_t SimNode::used_bytes() const {
  uint64_t used = round_up(bytes_.size(), kBlockBytes);
  for (const auto& [name, node] : entries_) used += node->used_bytes();
  return used;
}

}  // namespace mendfs

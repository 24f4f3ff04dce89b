#pragma once

#include <cstdint>
#include <functional>
#include <optional>
#include <string_view>
#include <vector>

#include "fs/transfer/stream.h"
#include "fs/tree/history/changes.h"

namespace mendfs {

// Applies the records of a stream to the head of a line, and keeps in the line how far they have
// come. A name or a removal reaches a commit together with that position. All else may be applied
// again. Throws EPROTO at a record that does not fit the tree.
class HeadWriter {
 public:
  // Records before the header's position are passed over.
  HeadWriter(Tree& tree, Interval interval, StreamHeader header, TransferWatch watch);

  // False after the last of the stream.
  bool apply(std::string_view frame);
  // Checks the tree, and makes it a snapshot.
  Snapshot finish();

 private:
  enum class Growth { none, slight, much };

  [[nodiscard]] InodeId stored(uint64_t local) const { return id_under(interval_.line, local); }
  [[nodiscard]] Inode load(const View& view, uint64_t local) const;
  void pulse();
  void follow(const Position& at);
  void admit(Growth growth);
  void change(const Position& at, Growth growth, const std::function<void(Txn&)>& work);
  void leave_node(Txn& txn, const op::Node& node);

  void take(const op::End& end);
  void take(const op::Unlink& unlink);
  void take(const op::Link& link);
  void apply_names();
  void unlink(Txn& txn, const op::Unlink& name);
  void link(Txn& txn, const op::Link& name);

  void take(const op::Remove& remove);
  void take(const op::Node& node);
  void take(const op::Xattr& xattr);
  void check_unused(const Inode& inode) const;

  void take(const op::Data& data);
  void take(const op::Hole& hole);
  void take(const op::Copy& copy);
  // The file that gets this range, unless it is passed over.
  std::optional<InodeId> file_for(FileRange range);
  void punch(InodeId id, uint64_t start, uint64_t end);

  Tree& tree_;
  MetaStore& meta_;
  const Interval interval_;
  const TransferWatch watch_;
  StreamHeader state_;            // Its position is the stored one.
  Position seen_;                 // Of this stream's last record.
  std::optional<op::Node> node_;  // It lacks its times and flags until the position leaves it.
  std::vector<Operation> names_;  // For one Txn.
  uint64_t done_bytes_ = 0;
  bool ended_ = false;
};

}  // namespace mendfs

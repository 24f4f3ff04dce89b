#include "fs/transfer/head_writer.h"

#include <sys/stat.h>

#include <algorithm>
#include <utility>

#include "fs/disk/label.h"
#include "fs/transfer/whole_tree.h"
#include "fs/tree/acl.h"
#include "fs/tree/extents.h"
#include "fs/tree/history/snapshots.h"
#include "fs/tree/history/versions.h"
#include "fs/tree/state.h"

namespace mendfs {
namespace {

constexpr size_t kNamesPerTxn = 128;
// The parent of a directory that has no name just now.
constexpr InodeId kNoParent{0};

void erase_with_attributes(Txn& txn, const Inode& inode) {
  const std::string prefix = key_of(Table::xattr, inode.id);
  if (inode.xattr_name_bytes > 0) {
    for (const Record& xattr : read_records(txn, prefix, prefix, SIZE_MAX)) {
      change_record(txn, xattr.key, std::nullopt);
    }
  }
  set_birth(txn, inode, std::nullopt);
  change_record(txn, key_of(Table::inode, inode.id), std::nullopt);
}

// With what the receiver derives taken from `old`.
Inode merged(Inode sent, const Inode& old) {
  sent.links = old.links;
  sent.stored_bytes = old.stored_bytes;
  sent.xattr_name_bytes = old.xattr_name_bytes;
  sent.parent = old.parent;
  sent.next_cookie = old.next_cookie;
  if (sent.is_directory()) sent.size = old.size;
  return sent;
}

bool have_same_type(const Inode& one, const Inode& other) {
  return (one.mode & S_IFMT) == (other.mode & S_IFMT);
}

}  // namespace

HeadWriter::HeadWriter(Tree& tree, Interval interval, StreamHeader header, TransferWatch watch)
    : tree_(tree),
      meta_(tree.store().meta()),
      interval_(std::move(interval)),
      watch_(std::move(watch)),
      state_(std::move(header)) {}

bool HeadWriter::apply(std::string_view frame) {
  size_t taken = 0;
  for (Decoder in(frame, "record"); !in.done();) {
    const Operation operation = decode_operation(in, state_.next_id);
    const bool is_name = std::holds_alternative<op::Unlink>(operation) ||
                         std::holds_alternative<op::Link>(operation);
    if (!is_name || names_.size() == kNamesPerTxn) apply_names();
    std::visit([this](const auto& fields) { this->take(fields); }, operation);
    if (++taken % kStepRecords == 0) pulse();
  }
  apply_names();
  if (seen_ > state_.position) change(seen_, Growth::none, [](Txn&) {});
  pulse();
  return !ended_;
}

Snapshot HeadWriter::finish() {
  if (node_) {
    admit(Growth::none);
    with_txn(meta_, [&](Txn& txn) { leave_node(txn, *node_); });
  }
  check_whole_tree(meta_, interval_, [&] { pulse(); });
  admit(Growth::slight);
  return with_txn(meta_, [&](Txn& txn) {
    Line line = load_line(txn, interval_.line);
    line.receiving.clear();
    save_line(txn, line);
    return add_snapshot(txn, {.line = line.number,
                              .name = state_.name,
                              .time = state_.time,
                              .guid = state_.guid,
                              .next_id = state_.next_id});
  });
}

Inode HeadWriter::load(const View& view, uint64_t local) const {
  std::optional<Inode> inode = find_inode(view, stored(local));
  if (!inode) refuse_stream(fmt::format("inode {} does not exist", local));
  return std::move(*inode);
}

void HeadWriter::pulse() { watch_(done_bytes_, state_.total_bytes); }

void HeadWriter::follow(const Position& at) {
  if (at <= seen_) refuse_stream("its records are out of order");
  seen_ = at;
}

void HeadWriter::admit(Growth growth) {
  StripeLog& log = tree_.store().log();
  growth == Growth::slight ? log.admit_slight_growth() : log.admit(growth == Growth::much);
}

void HeadWriter::change(const Position& at, Growth growth, const std::function<void(Txn&)>& work) {
  const bool leaves =
      node_ && (at.stage != Position::Stage::inodes || stored(at.id) != node_->inode.id);
  StreamHeader next = state_;
  next.position = std::max(state_.position, at);
  admit(growth);
  with_txn(meta_, [&](Txn& txn) {
    if (leaves) leave_node(txn, *node_);
    work(txn);
    Line line = load_line(txn, interval_.line);
    line.receiving = encode_header(next);
    save_line(txn, line);
  });
  state_ = std::move(next);
  if (leaves) node_.reset();
}

void HeadWriter::leave_node(Txn& txn, const op::Node& node) {
  Inode inode = merged(node.inode, load_inode(txn, node.inode.id));
  update_acl(txn, inode);
  save_inode(txn, inode);
}

void HeadWriter::take(const op::End& /*end*/) { ended_ = true; }

// Names.

void HeadWriter::take(const op::Unlink& unlink) {
  follow({Position::Stage::unlinks, unlink.directory, 0, unlink.name});
  if (seen_ > state_.position) names_.emplace_back(unlink);
}

void HeadWriter::take(const op::Link& link) {
  follow({Position::Stage::links, link.directory, 0, link.name});
  if (seen_ > state_.position) names_.emplace_back(link);
}

void HeadWriter::apply_names() {
  if (names_.empty()) return;
  const bool adds = seen_.stage == Position::Stage::links;
  change(seen_, adds ? Growth::much : Growth::slight, [&](Txn& txn) {
    for (const Operation& name : names_) {
      const auto* added = std::get_if<op::Link>(&name);
      added != nullptr ? link(txn, *added) : unlink(txn, std::get<op::Unlink>(name));
    }
  });
  names_.clear();
}

void HeadWriter::unlink(Txn& txn, const op::Unlink& name) {
  const std::optional<Entry> entry = find_entry(txn, stored(name.directory), name.name);
  if (!entry) refuse_stream(fmt::format("it removes '{}', which does not exist", name.name));
  Inode directory = load(txn, name.directory);
  Inode child = load(txn, local_id(entry->id));
  const Timestamp ctime = child.ctime;
  detach(txn, directory, *entry, child);
  child.ctime = ctime;
  child.parent = kNoParent;
  save_inode(txn, directory);
  save_inode(txn, child);
}

void HeadWriter::link(Txn& txn, const op::Link& name) {
  const auto refuse = [&](std::string_view why) {
    refuse_stream(fmt::format("'{}' in inode {} {}", name.name, name.directory, why));
  };
  Inode directory = load(txn, name.directory);
  Inode child = load(txn, name.id);
  if (!directory.is_directory()) refuse("is in no directory");
  if (child.id == directory.id) refuse("lies inside itself");
  if (child.is_directory() && child.parent != kNoParent) refuse("is a directory's second name");
  if (std::max(directory.links, child.links) == INT32_MAX) refuse("is one link too many");
  if (find_entry(txn, directory.id, name.name)) refuse("exists");
  const Timestamp ctime = child.ctime;
  attach(txn, directory, name.name, child);
  child.ctime = ctime;
  save_inode(txn, directory);
  save_inode(txn, child);
}

// Inodes.

void HeadWriter::check_unused(const Inode& inode) const {
  if (inode.is_directory() ? inode.parent != kNoParent || inode.size > 0 : inode.links > 0) {
    refuse_stream(
        fmt::format("it removes inode {}, which has a name or entries", local_id(inode.id)));
  }
}

void HeadWriter::take(const op::Remove& remove) {
  follow({Position::Stage::inodes, remove.id});
  if (seen_ <= state_.position) return;
  const Inode inode = with_view(meta_, [&](const View& view) { return load(view, remove.id); });
  check_unused(inode);
  if (inode.stored_bytes > 0) punch(inode.id, 0, kMaxFileBytes);
  change(seen_, Growth::slight, [&](Txn& txn) { erase_with_attributes(txn, inode); });
}

void HeadWriter::take(const op::Node& node) {
  const uint64_t local = raw(node.inode.id);
  follow({Position::Stage::inodes, local});
  if (Position{Position::Stage::inodes, local + 1} <= state_.position) return;
  op::Node sent = node;
  const InodeId id = sent.inode.id = stored(local);
  if (sent.inode.flags != 0) tree_.store().members().add_read_feature(kInodeFlagsFeature);

  const auto old = with_view(meta_, [&](const View& view) { return find_inode(view, id); });
  const bool replaces = old && !have_same_type(*old, sent.inode);
  if (replaces) check_unused(*old);
  if (const uint64_t kept = replaces ? 0 : sent.inode.size;
      old && old->stored_bytes > 0 && kept < old->size) {
    punch(id, kept, kMaxFileBytes);
  }
  change(seen_, old ? Growth::slight : Growth::much, [&](Txn& txn) {
    if (replaces) erase_with_attributes(txn, *old);
    Inode inode = old && !replaces ? merged(sent.inode, load_inode(txn, id)) : sent.inode;
    if ((!old || replaces) && inode.is_directory()) inode.links = 2;
    if (local == raw(kRootInode)) inode.parent = id;
    inode.flags &= ~kGuardingFlags;
    set_birth(txn, inode, sent.birth);
    save_inode(txn, inode);
  });
  node_ = std::move(sent);
}

void HeadWriter::take(const op::Xattr& xattr) {
  const std::optional<InodeId> id = file_for({});
  if (!id) return;
  change(seen_, xattr.value ? Growth::much : Growth::slight, [&](Txn& txn) {
    Inode inode = load_inode(txn, *id);
    if (xattr.name == kDefaultAcl && !inode.is_directory()) {
      refuse_stream("only a directory has a default ACL");
    }
    try {
      if (xattr.value) put_xattr(txn, inode, xattr.name, *xattr.value);
      if (!xattr.value) erase_xattr(txn, inode, xattr.name);
    } catch (const Error& error) {
      if (error.code() != ENOSPC) throw;
      refuse_stream(error.what());
    }
    save_inode(txn, inode);
  });
}

// Contents.

std::optional<InodeId> HeadWriter::file_for(FileRange range) {
  if (seen_.stage != Position::Stage::inodes || range.offset < seen_.offset) {
    refuse_stream("its records are out of order");
  }
  seen_.offset = range.offset + range.length;
  if (Position{Position::Stage::inodes, seen_.id + 1} <= state_.position) return std::nullopt;
  if (!node_ || node_->inode.id != stored(seen_.id)) refuse_stream("it changes a removed inode");
  if (range.length > 0 && (!node_->inode.is_file() || seen_.offset > node_->inode.size)) {
    refuse_stream(fmt::format("inode {} has no byte {}", seen_.id, seen_.offset - 1));
  }
  return node_->inode.id;
}

void HeadWriter::punch(InodeId id, uint64_t start, uint64_t end) {
  while (start < end) {
    admit(Growth::slight);
    start = with_txn(meta_, [&](Txn& txn) {
      Inode file = load_inode(txn, id);
      const std::vector<Extent> old = find_extents(txn, id, start, end, kStepRecords);
      const uint64_t reached = step_end(old, end);
      file.stored_bytes -= cut_extents(tree_.store(), txn, old, start, reached);
      save_inode(txn, file);
      return reached;
    });
    if (start == end) return;
    tree_.store().log().pace_bulk_changes();
    pulse();
  }
}

void HeadWriter::take(const op::Data& data) {
  const std::optional<InodeId> id = file_for(data.range);
  if (id) tree_.snapshots().write_to_head(*id, data.range.offset, data.bytes);
  done_bytes_ += data.range.length;
}

void HeadWriter::take(const op::Hole& hole) {
  if (const std::optional<InodeId> id = file_for(hole.range)) {
    punch(*id, hole.range.offset, hole.range.offset + hole.range.length);
  }
}

void HeadWriter::take(const op::Copy& copy) {
  const std::optional<InodeId> id = file_for(copy.range);
  done_bytes_ += copy.range.length;
  if (!id) return;
  const uint64_t source_end = copy.source_offset + copy.range.length;
  const bool available =
      copy.from_base ? interval_.from.has_value()
                     : std::pair(copy.source, source_end) <= std::pair(seen_.id, copy.range.offset);
  const std::optional<Inode> source = with_view(meta_, [&](const View& view) {
    const TreeView tree(view, copy.from_base ? interval_.from : std::nullopt);
    return find_inode(tree, stored(copy.source));
  });
  if (!available || !source || !source->is_file() || source_end > source->size) {
    refuse_stream(fmt::format("it copies bytes that inode {} does not have", copy.source));
  }
  const InodeId from = copy.from_base ? id_under(interval_.from->number, copy.source) : source->id;
  for (uint64_t done = 0; done < copy.range.length;) {
    if (done > 0) pulse();
    const uint64_t copied = tree_.snapshots().clone_to_head(
        from, {copy.source_offset + done, copy.range.length - done}, *id, copy.range.offset + done);
    if (copied == 0) fail(EIO, "inode {} has changed beneath the stream", copy.source);
    done += copied;
  }
}

}  // namespace mendfs

// Turns the difference between two snapshots into the records of a stream.

#include "fs/transfer/send.h"

#include <sys/stat.h>

#include <algorithm>
#include <memory>
#include <set>

#include "base/error.h"
#include "fs/transfer/outbox.h"
#include "fs/transfer/sharing.h"
#include "fs/tree/history/changes.h"
#include "fs/tree/history/snapshots.h"

namespace mendfs {
namespace {

using Stage = Position::Stage;

// Compaction may move a file's bytes again while their stripes are studied.
constexpr int kMostStudies = 3;

struct InodeChange {
  InodeId id{};
  std::optional<Inode> before;
  std::optional<Inode> after;

  // Whether the receiver makes it anew.
  [[nodiscard]] bool is_new() const {
    return !before || (before->mode & S_IFMT) != (after->mode & S_IFMT);
  }
};

// What differs between the snapshots, from a position on.
class Difference {
 public:
  Difference(MetaStore& meta, Interval interval, Position start)
      : meta_(meta), interval_(std::move(interval)), start_(std::move(start)) {}

  [[nodiscard]] const Interval& interval() const { return interval_; }

  // The names that go, for Stage::unlinks, or else those that come. `pulse` is called now and then.
  void for_each_name(Stage stage, const std::function<void(const Entry&)>& visit,
                     const std::function<void()>& pulse) const {
    if (start_.stage > stage || (stage == Stage::unlinks && !interval_.from)) return;
    const std::string from = start_.stage == stage
                                 ? key_after(entry_key(stored(start_.id), start_.name))
                                 : key_of(Table::entry, stored(0));
    scan(Table::entry, from, pulse, [&](const RecordChange& change) {
      const auto decode = [&](const std::optional<std::string>& value) {
        return value ? std::optional(decode_entry(change.key, *value)) : std::nullopt;
      };
      const std::optional<Entry> before = decode(change.before);
      const std::optional<Entry> after = decode(change.after);
      if (before && after && before->id == after->id && before->type == after->type) return;
      if (const auto& entry = stage == Stage::unlinks ? before : after) visit(*entry);
    });
  }

  void for_each_inode(const std::function<void(const InodeChange&)>& visit,
                      const std::function<void()>& pulse) const {
    if (start_.stage > Stage::inodes) return;
    const InodeId first = stored(start_.stage == Stage::inodes ? start_.id : 0);
    scan(Table::inode, key_of(Table::inode, first), pulse, [&](const RecordChange& change) {
      const InodeId id{id_in_key(change.key)};
      const auto decode = [&](const std::optional<std::string>& value) -> std::optional<Inode> {
        if (!value) return std::nullopt;
        Inode inode = decode_inode(id, *value);
        return inode.links > 0 ? std::optional(std::move(inode)) : std::nullopt;
      };
      visit({id, decode(change.before), decode(change.after)});
    });
  }

  // Where the contents of a file begin.
  [[nodiscard]] uint64_t first_offset(InodeId id) const {
    return start_.stage == Stage::inodes && start_.id == local_id(id) ? start_.offset : 0;
  }

  [[nodiscard]] ContentChanges contents(const View& view, const InodeChange& file,
                                        uint64_t start) const {
    return content_changes(view,
                           file.is_new() ? Interval{interval_.line, {}, interval_.to} : interval_,
                           *file.after, start);
  }

  // About so many bytes will be written or copied.
  [[nodiscard]] uint64_t estimate(const std::function<void()>& pulse) const {
    uint64_t bytes = 0;
    const auto count = [&](const InodeChange& file) {
      if (!file.after || !file.after->is_file()) return;
      uint64_t start = first_offset(file.id);
      if (file.is_new() && start == 0) {
        bytes += std::min(file.after->stored_bytes, file.after->size);
        return;
      }
      while (start < file.after->size) {
        const ContentChanges step =
            with_view(meta_, [&](const View& view) { return contents(view, file, start); });
        for (const Extent& extent : step.written) bytes += extent.size();
        start = step.end;
        if (start < file.after->size) pulse();
      }
    };
    for_each_inode(count, pulse);
    return bytes;
  }

 private:
  [[nodiscard]] InodeId stored(uint64_t local) const { return id_under(interval_.line, local); }

  void scan(Table table, std::string_view from, const std::function<void()>& pulse,
            const std::function<void(const RecordChange&)>& visit) const {
    size_t visited = 0;
    for_each_change(meta_, interval_, table, from, [&](const RecordChange& change) {
      visit(change);
      if (++visited % kStepRecords == 0) pulse();
      return true;
    });
  }

  MetaStore& meta_;
  const Interval interval_;
  const Position start_;
};

// Whether one record can stand for both, in that file.
bool continues(const op::Copy& first, const op::Copy& next, uint64_t file) {
  const bool reads_itself = !first.from_base && first.source == file &&
                            next.source_offset + next.range.length > first.range.offset;
  return next.from_base == first.from_base && next.source == first.source && !reads_itself &&
         next.range.offset == first.range.offset + first.range.length &&
         next.source_offset == first.source_offset + first.range.length;
}

class Sender {
 public:
  Sender(MetaStore& meta, const Difference& difference, Outbox& out)
      : meta_(meta),
        difference_(difference),
        interval_(difference.interval()),
        sharing_(meta, interval_),
        out_(out) {}

  void run() {
    const auto pulse = [&] { out_.report(); };
    const auto unlink = [&](const Entry& entry) {
      out_.add(op::Unlink{local_id(entry.directory), entry.name});
    };
    const auto link = [&](const Entry& entry) {
      out_.add(op::Link{local_id(entry.directory), entry.name, local_id(entry.id)});
    };
    difference_.for_each_name(Stage::unlinks, unlink, pulse);
    difference_.for_each_inode([&](const InodeChange& change) { send_inode(change); }, pulse);
    difference_.for_each_name(Stage::links, link, pulse);
  }

 private:
  void send_inode(const InodeChange& change) {
    if (!change.after) {
      if (change.before) out_.add(op::Remove{local_id(change.id)});
      return;
    }
    const Inode& inode = *change.after;
    out_.add(op::Node{inode, with_view(meta_, [&](const View& view) {
                        return find_birth(TreeView(view, interval_.to), inode);
                      })});
    send_xattrs(change);
    if (!inode.is_file()) return;
    for (uint64_t start = difference_.first_offset(inode.id); start < inode.size;) {
      start = send_contents(change, start);
      if (start < inode.size) out_.report();
    }
    end_copy();
  }

  std::set<std::string> xattr_keys(const std::optional<Snapshot>& snapshot, const Inode& inode) {
    if (inode.xattr_name_bytes == 0) return {};
    return with_view(meta_, [&](const View& view) {
      std::set<std::string> keys;
      const std::string prefix = key_of(Table::xattr, inode.id);
      TreeView(view, snapshot).scan(prefix, prefix, [&](std::string_view key, std::string_view) {
        return keys.emplace(key).second;
      });
      return keys;
    });
  }

  // Those that go come first, since the names of a file's attributes have a limit.
  void send_xattrs(const InodeChange& change) {
    const std::set<std::string> after = xattr_keys(interval_.to, *change.after);
    std::set<std::string> before;
    if (!change.is_new()) before = xattr_keys(interval_.from, *change.before);
    for (const std::string& key : before) {
      if (!after.contains(key)) out_.add(op::Xattr{std::string(xattr_name(key)), {}});
    }
    for (const std::string& key : after) {
      auto value = with_view(meta_, [&](const View& view) {
        auto now = TreeView(view, interval_.to).get(key);
        if (before.contains(key) && TreeView(view, interval_.from).get(key) == now) now.reset();
        return now;
      });
      if (value) out_.add(op::Xattr{std::string(xattr_name(key)), std::move(value)});
    }
  }

  // One step. Returns where to go on.
  uint64_t send_contents(const InodeChange& file, uint64_t start) {
    ContentChanges step;
    std::vector<std::vector<op::Copy>> copies;  // For each written extent.
    for (int studies = 0;; ++studies) {
      const bool planned = with_view(meta_, [&](const View& view) {
        step = difference_.contents(view, file, start);
        if (studies < kMostStudies && !sharing_.knows(step.written)) return false;
        copies.clear();
        for (const Extent& extent : step.written) copies.push_back(sharing_.copies(view, extent));
        return true;
      });
      if (planned) break;
      sharing_.study(step.written);
    }
    auto hole = step.punched.begin();
    const auto send_holes_before = [&](uint64_t offset) {
      for (; hole != step.punched.end() && hole->offset < offset; ++hole) {
        end_copy();
        out_.add(op::Hole{*hole});
      }
    };
    for (size_t i = 0; i < step.written.size(); ++i) {
      send_holes_before(step.written[i].start);
      send_extent(step.written[i], copies[i]);
    }
    send_holes_before(step.end);
    return step.end;
  }

  void send_extent(const Extent& extent, const std::vector<op::Copy>& copies) {
    uint64_t done = extent.start;
    const auto send_data_before = [&](uint64_t offset) {
      if (done == offset) return;
      end_copy();
      out_.add_data(extent.clip(done, offset));
    };
    for (const op::Copy& copy : copies) {
      send_data_before(copy.range.offset);
      if (copy_ && continues(*copy_, copy, local_id(extent.id))) {
        copy_->range.length += copy.range.length;
      } else {
        end_copy();
        copy_ = copy;
      }
      done = copy.range.offset + copy.range.length;
    }
    send_data_before(extent.end());
  }

  void end_copy() {
    if (copy_) out_.add(*copy_);
    copy_.reset();
  }

  MetaStore& meta_;
  const Difference& difference_;
  const Interval& interval_;
  Sharing sharing_;
  Outbox& out_;
  std::optional<op::Copy> copy_;  // The next extent may continue it.
};

std::string base_of_token(const Snapshots& snapshots, const ResumeToken& token) {
  if (token.base_guid == SnapshotGuid{}) return {};
  for (const Snapshot& snapshot : snapshots.list()) {
    if (snapshot.guid == token.base_guid) return snapshot.name;
  }
  fail(ENOENT, "the snapshot that the interrupted stream started from is no longer in this pool");
}

void check_token(const Snapshots& snapshots, const ResumeToken& token, const StreamHeader& header) {
  if (token.guid != header.guid) {
    for (const Snapshot& other : snapshots.list()) {
      if (other.guid != token.guid) continue;
      fail(EINVAL, "the token is for snapshot '{}', and not for '{}'", other.name, header.name);
    }
    fail(EINVAL, "the token is not for snapshot '{}', nor for another of this pool", header.name);
  }
  if (token.base_guid != header.base_guid) {
    fail(EINVAL, "the interrupted stream did not start from '{}': leave out --from",
         header.base_name);
  }
}

void check_base(const Snapshot& base, const Snapshot& snapshot) {
  if (base.line != snapshot.line) {
    fail(EINVAL,
         "'{}' and '{}' were not taken in the same pool, so one cannot start from the other",
         base.name, snapshot.name);
  }
  if (base.incomplete || snapshot.incomplete) {
    fail(EIO, "'{}' may have lost records along with the pool's metadata: send without --from",
         (base.incomplete ? base : snapshot).name);
  }
  if (base.number >= snapshot.number) {
    fail(EINVAL, "--from needs a snapshot that is older than '{}', and '{}' is not", snapshot.name,
         base.name);
  }
}

}  // namespace

uint64_t send_snapshot(Tree& tree, const SendRequest& request, const StreamSink& sink,
                       const TransferWatch& watch) {
  Snapshots& snapshots = tree.snapshots();
  const auto snapshot = snapshots.hold(request.snapshot);
  StreamHeader header{snapshot->guid, snapshot->name, snapshot->time, snapshot->next_id};
  Interval interval{snapshot->line, {}, *snapshot};

  std::optional<ResumeToken> token;
  if (!request.token.empty()) token = decode_token(request.token);
  header.base_name = request.base;
  if (token && token->guid == header.guid && request.base.empty()) {
    header.base_name = base_of_token(snapshots, *token);
  }
  std::shared_ptr<const Snapshot> base;
  if (!header.base_name.empty()) {
    base = snapshots.hold(header.base_name);
    check_base(*base, *snapshot);
    header.base_guid = base->guid;
    interval.from = *base;
  }
  if (token) {
    check_token(snapshots, *token, header);
    header.position = token->position;
  }

  MetaStore& meta = tree.store().meta();
  const Difference difference(meta, interval, header.position);
  header.total_bytes = difference.estimate([&] { watch(0, 0); });
  Outbox out(tree, snapshot->number, header, sink, watch, request.frame_bytes);
  Sender(meta, difference, out).run();
  return out.finish();
}

}  // namespace mendfs

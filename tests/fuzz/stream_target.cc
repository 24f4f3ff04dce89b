// An input is a list of frames as strings. They get their checksums here, so that damage reaches
// the records.

#include <sys/stat.h>

#include <algorithm>
#include <exception>

#include "fs/transfer/inbox.h"
#include "fs/transfer/send.h"
#include "fs/tree/acl.h"
#include "fs/tree/history/snapshots.h"
#include "fs/tree/maintenance.h"
#include "tests/fuzz/targets.h"
#include "tests/support/acl_bytes.h"
#include "tests/support/sim_io.h"

namespace mendfs {
namespace {

const TransferWatch kUnwatched = [](uint64_t, uint64_t) {};

FrameReader reader_of(std::string_view& stream) {
  return FrameReader([&stream](MutableBytes into) {
    const size_t length = std::min(into.size(), stream.size());
    std::copy_n(stream.begin(), length, into.begin());
    stream.remove_prefix(length);
    return length;
  });
}

struct Peer {
  Peer() {
    const auto io = std::make_shared<SimIo>();
    members = Members::create(io->add_disks(2), {.io = io, .disk = {.run_inline = true}});
    meta = MetaStore::create(*members, 2);
    Store::format(*meta, *Code::from_spec("rs:k=1,m=1"), 8 * kKiB);
    Tree::format(*meta, 0, 0);
    store = std::make_unique<Store>(*members, *meta, StoreOptions{.background = false});
    store->start_writing();
    tree = std::make_unique<Tree>(*store);
    tree->start_writing();
  }

  // As an input.
  [[nodiscard]] std::string send(const SendRequest& request) const {
    std::string stream;
    send_snapshot(
        *tree, request, [&](Bytes bytes) { stream += as_text(bytes); }, kUnwatched);
    std::string_view rest = stream;
    FrameReader frames = reader_of(rest);
    frames.start_stream();
    Encoder input;
    while (!rest.empty()) input.string(frames.next_frame());
    return input.take();
  }

  static void receive(Inbox& inbox, std::string_view input) {
    std::string stream;
    FrameWriter writer([&](Bytes bytes) { stream += as_text(bytes); });
    for (Decoder in(input, "input"); !in.done(); writer.end_frame()) {
      writer.add(in.string().substr(0, kMostFrameBytes));
    }
    std::string_view rest = stream;
    FrameReader frames = reader_of(rest);
    frames.start_stream();
    inbox.receive(frames, kUnwatched);
  }

  // The bytes and records of the live files and of the snapshot "a".
  [[nodiscard]] std::string kept_records() const {
    const Snapshot base = tree->snapshots().find("a");
    std::string all;
    for (const char* path : {"own", ".snapshots/a/d/e/f"}) {
      std::vector<uint8_t> bytes(100);
      bytes.resize(tree->read(tree->resolve(path).value_or(Attributes{}).id, 0, bytes));
      all += as_text(bytes);
    }
    const View view(*meta);
    for (const std::optional<Snapshot>& snapshot : {std::optional<Snapshot>(), {base}}) {
      const TreeView records(view, snapshot);
      for (const Table table : {Table::inode, Table::entry, Table::xattr}) {
        records.scan(key_in(table).take(), {}, [&](std::string_view key, std::string_view value) {
          const InodeId id{id_in_key(key)};
          if (number_in(id) != (snapshot ? base.line : kOwnLine)) return false;
          all.append(key).append(value);
          return true;
        });
      }
    }
    return all;
  }

  std::unique_ptr<Members> members;
  std::unique_ptr<MetaStore> meta;
  std::unique_ptr<Store> store;
  std::unique_ptr<Tree> tree;
};

struct Receiver : Peer {
  Receiver() {
    const Peer sender;
    Tree& files = *sender.tree;
    const InodeId outer = files.make(kRootInode, "d", {S_IFDIR | 0755}).id;
    const InodeId inner = files.make(outer, "e", {S_IFDIR | 0755}).id;
    const InodeId file = files.make(inner, "f", {S_IFREG | 0644}).id;
    files.make(kRootInode, "l", {.mode = S_IFLNK | 0777, .target = "d/e"});
    files.write(file, 0, as_bytes("some bytes of the base"));
    files.set_xattr(file, "user.a", "b");
    files.snapshots().create("a");
    const InodeId copy = files.make(outer, "copy", {S_IFREG | 0644}).id;
    files.clone(file, {0, 20}, copy, 4);
    files.write(copy, 30, as_bytes("new"));
    files.clone(copy, {30, 3}, copy, 40);
    files.punch(file, {2, 3});
    files.remove_xattr(file, "user.a");
    files.set_xattr(outer, kDefaultAcl, acl_bytes(0750, 5, 4));
    files.link(file, kRootInode, "g");
    files.rename(outer, "e", kRootInode, "e");
    files.unlink(kRootInode, "l");
    files.snapshots().create("b");
    samples = {sender.send({"b", "a"}), sender.send({"b"}), sender.send({"b", "a", "", 40})};

    tree->write(tree->make(kRootInode, "own", {S_IFREG | 0644}).id, 0, as_bytes("own bytes"));
    receive(inbox, sender.send({"a"}));
    kept = kept_records();
  }

  void check() const {
    const TreeReport report = check_tree(*store, false);
    for (const TreeProblem& problem : report.problems) fmt::print(stderr, "{}\n", problem.what);
    require(report.errors == 0);
    require(kept_records() == kept);
  }

  void clear() {
    for (const UnfinishedReceive& left : inbox.unfinished()) inbox.discard(left.name);
    for (const Snapshot& snapshot : tree->snapshots().list()) {
      if (snapshot.name != "a") tree->snapshots().remove(snapshot.name);
    }
    while (tree->snapshots().tidy()) {
    }
  }

  Inbox inbox{*tree};
  std::vector<std::string> samples;
  std::string kept;
};

Receiver& receiver() {
  static Receiver made;
  return made;
}

}  // namespace

void parse_stream(std::string_view input) {
  Receiver& pool = receiver();
  std::exception_ptr refusal;
  try {
    Peer::receive(pool.inbox, input);
  } catch (const Error&) {
    refusal = std::current_exception();
  }
  try {
    pool.check();
    pool.clear();
  } catch (const Error&) {
    require(false);
  }
  if (refusal) std::rethrow_exception(refusal);
}

std::vector<std::string> stream_samples() { return receiver().samples; }

}  // namespace mendfs

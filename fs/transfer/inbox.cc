#include "fs/transfer/inbox.h"

#include <algorithm>
#include <map>
#include <memory>
#include <set>

#include "base/log.h"
#include "fs/transfer/head_writer.h"
#include "fs/tree/history/snapshots.h"

namespace mendfs {
namespace {

constexpr size_t kMostNamedBases = 5;

// By line. A state that cannot be read is like none, so that a new stream replaces it.
std::map<uint32_t, StreamHeader> read_unfinished(MetaStore& meta) {
  std::map<uint32_t, StreamHeader> states;
  for (const Line& line : with_view(meta, read_lines)) {
    try {
      if (!line.receiving.empty()) states.emplace(line.number, decode_header(line.receiving));
    } catch (const Error&) {
      continue;
    }
  }
  return states;
}

UnfinishedReceive describe_unfinished(const StreamHeader& state, bool running) {
  return {state.name, state.base_name, encode_token({state.guid, state.base_guid, state.position}),
          running};
}

// Whether only one of them can be under way.
bool are_rivals(const StreamHeader& one, const StreamHeader& other) {
  return one.name == other.name || one.guid == other.guid ||
         (!one.base_name.empty() && one.base_guid == other.base_guid);
}

std::string possible_bases(const std::vector<Snapshot>& snapshots) {
  std::set<uint32_t> lines{kOwnLine};
  std::string names;
  for (auto at = snapshots.rbegin(); at != snapshots.rend() && lines.size() <= kMostNamedBases;
       ++at) {
    if (!lines.insert(at->line).second) continue;
    names += fmt::format("{}'{}'", names.empty() ? "" : " or ", at->name);
  }
  if (names.empty()) return "It has received no snapshot yet: send without --from";
  return fmt::format("Send with --from {}, the newest that it has received, or else without --from",
                     names);
}

// Throws unless the pool can take the stream. Returns its base.
std::optional<Snapshot> find_base(const std::vector<Snapshot>& snapshots,
                                  const StreamHeader& header) {
  if (std::ranges::count(snapshots, header.guid, &Snapshot::guid) > 0) {
    fail(EEXIST, "this pool already has the snapshot '{}'", header.name);
  }
  if (std::ranges::count(snapshots, header.name, &Snapshot::name) > 0) {
    fail(EEXIST, "this pool has another snapshot named '{}': delete that, or send another",
         header.name);
  }
  if (header.base_name.empty()) return std::nullopt;
  const auto refuse = [&](std::string_view why) {
    fail(ESTALE, "wrong base: the stream starts from '{}', {}", header.base_name, why);
  };
  const auto base = std::ranges::find(snapshots, header.base_guid, &Snapshot::guid);
  if (base == snapshots.end()) {
    const bool namesake = std::ranges::count(snapshots, header.base_name, &Snapshot::name) > 0;
    refuse(fmt::format("{}. {}",
                       namesake ? "and this pool's snapshot of that name is another one"
                                : "which this pool does not have",
                       possible_bases(snapshots)));
  }
  if (base->line == kOwnLine)
    refuse("which was taken of this pool's own files. Send without --from");
  const auto newest =
      std::ranges::find(snapshots.rbegin(), snapshots.rend(), base->line, &Snapshot::line);
  if (newest->number != base->number) {
    refuse(fmt::format("but this pool has received '{0}' since. Send with --from '{0}'",
                       newest->name));
  }
  if (base->incomplete) {
    refuse("which may have lost records along with this pool's metadata. Send without --from");
  }
  if (header.next_id < base->next_id) refuse_stream("it has fewer inode ids than its base");
  return *base;
}

// The line and the position at which a resumed stream goes on.
std::pair<uint32_t, Position> find_resumed(MetaStore& meta, const StreamHeader& header) {
  for (const auto& [line, state] : read_unfinished(meta)) {
    if (state.guid != header.guid) continue;
    if (state.base_guid == header.base_guid && state.next_id == header.next_id &&
        header.position <= state.position) {
      return {line, state.position};
    }
    fail(ESTALE, "the stream does not go on where '{}' was interrupted: send it with --resume {}",
         header.name, describe_unfinished(state, false).token);
  }
  fail(ESTALE, "this pool has no unfinished receive of '{}': send it without --resume",
       header.name);
}

}  // namespace

class Inbox::Claim {
 public:
  Claim(Inbox& inbox, const StreamHeader& header) : inbox_(inbox) {
    const MutexLock lock(inbox_.mutex_);
    for (const StreamHeader& other : inbox_.running_) {
      if (are_rivals(header, other)) fail(EBUSY, "'{}' is being received just now", other.name);
    }
    place_ = inbox_.running_.insert(inbox_.running_.end(), header);
  }
  Claim(const Claim&) = delete;
  Claim& operator=(const Claim&) = delete;
  ~Claim() {
    const MutexLock lock(inbox_.mutex_);
    inbox_.running_.erase(place_);
  }

 private:
  Inbox& inbox_;
  std::list<StreamHeader>::iterator place_;
};

// Returns the line, and moves the header to the position that it has reached.
uint32_t Inbox::begin(StreamHeader& header, const std::optional<Snapshot>& base,
                      const TransferWatch& watch) {
  Snapshots& snapshots = tree_.snapshots();
  MetaStore& meta = tree_.store().meta();
  {
    const MutexLock lock(rewinding_);
    if (header.position != Position{}) {
      const auto [line, position] = find_resumed(meta, header);
      header.position = position;
      return line;
    }
    for (const auto& [line, state] : read_unfinished(meta)) {
      if (are_rivals(header, state) && (state.guid == header.guid || !is_running(state))) {
        snapshots.rewind(line);
      }
    }
    if (base && !load_line(View(meta), base->line).receiving.empty()) snapshots.rewind(base->line);
  }
  while (snapshots.free_some()) watch(0, header.total_bytes);
  tree_.store().log().admit_slight_growth();
  snapshots.enable();
  return with_txn(meta, [&](Txn& txn) {
    Line line = load_line(txn, base ? base->line : draw_number(txn));
    if (line.in_flux() || line.newest != (base ? base->number : 0)) {
      fail(EBUSY, "the snapshots of this pool have just changed: try again");
    }
    line.receiving = encode_header(header);
    save_line(txn, line);
    return line.number;
  });
}

void Inbox::give_up(uint32_t line, const Error& error) {
  const bool invalid = error.code() == EPROTO;
  std::map<uint32_t, StreamHeader> states;
  try {
    if (invalid) tree_.snapshots().rewind(line);
    states = read_unfinished(tree_.store().meta());
    tree_.sync();
  } catch (const Error& further) {
    log_warning("cannot store how far the receive has come: {}", further.what());
  }
  if (invalid || !states.contains(line)) throw Error(error.code(), error.what());
  throw InterruptedReceive(error.code(), error.what(), describe_unfinished(states.at(line), false));
}

Snapshot Inbox::receive(FrameReader& frames, const TransferWatch& watch,
                        const std::function<void()>& accepted) {
  Snapshots& snapshots = tree_.snapshots();
  StreamHeader header = decode_header(frames.next_frame());
  const Claim claim(*this, header);
  const std::optional<Snapshot> base = find_base(snapshots.list(), header);
  const std::shared_ptr<const Snapshot> held = base ? snapshots.hold(base->name) : nullptr;
  if (held && held->number != base->number) fail(ESTALE, "'{}' has been deleted", base->name);
  if (header.position != Position{}) find_resumed(tree_.store().meta(), header);
  if (accepted) accepted();

  const uint32_t line = begin(header, base, watch);
  Snapshot made;
  try {
    HeadWriter writer(tree_, {line, base, {}}, header, watch);
    while (writer.apply(frames.next_frame())) {
    }
    made = writer.finish();
  } catch (const Error& error) {
    give_up(line, error);
  }
  tree_.sync();
  return made;
}

bool Inbox::is_running(const StreamHeader& header) const {
  const MutexLock lock(mutex_);
  return std::ranges::count(running_, header.guid, &StreamHeader::guid) > 0;
}

std::vector<UnfinishedReceive> Inbox::unfinished() const {
  std::vector<UnfinishedReceive> all;
  for (const auto& [line, state] : read_unfinished(tree_.store().meta())) {
    all.push_back(describe_unfinished(state, is_running(state)));
  }
  return all;
}

bool Inbox::discard(const std::string& name) {
  const MutexLock lock(rewinding_);
  for (const auto& [line, state] : read_unfinished(tree_.store().meta())) {
    if (state.name != name) continue;
    const Claim claim(*this, state);
    tree_.snapshots().rewind(line);
    tree_.sync();
    return true;
  }
  return false;
}

}  // namespace mendfs

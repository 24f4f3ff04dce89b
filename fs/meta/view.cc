// Reads and changes: the uncommitted batches, laid over the last commit.

#include <algorithm>
#include <cerrno>
#include <exception>

#include "fs/meta/meta_state.h"

namespace mendfs {
namespace {

// A clone or a checkpoint holds up commits for as long as it takes to read this much.
constexpr uint64_t kChunkBytes = 512 * kKiB;

// The part of a batch that a scan has yet to pass.
class Layer {
 public:
  Layer(const Changes& changes, std::string_view prefix, std::string_view from)
      : at_(changes.lower_bound(from)), end_(changes.end()), prefix_(prefix) {}

  [[nodiscard]] const Changes::value_type* front() const {
    return at_ != end_ && at_->first.starts_with(prefix_) ? &*at_ : nullptr;
  }
  void pass(const std::string& key) {
    if (at_ != end_ && at_->first == key) ++at_;
  }

 private:
  Changes::const_iterator at_;
  Changes::const_iterator end_;
  std::string_view prefix_;
};

// A cursor that leaves the replica alone for as long as a recent seek has the answer.
class LazyCursor {
 public:
  LazyCursor(RecordCursor& cursor, RecentReads& recent, std::string_view from, std::string_view end)
      : cursor_(cursor), end_(end), known_(recent.find_first(from)) {
    if (known_) return;
    cursor_.seek(from, end);
    if (cursor_.valid()) recent.keep_first(from, cursor_.key(), cursor_.value());
  }

  [[nodiscard]] bool failed() const { return !known_ && cursor_.failed(); }
  [[nodiscard]] bool valid() const {
    return known_ ? end_.empty() || known_->key < end_ : cursor_.valid();
  }
  [[nodiscard]] std::string_view key() const { return known_ ? known_->key : cursor_.key(); }
  [[nodiscard]] std::string_view value() const { return known_ ? known_->value : cursor_.value(); }

  void next() {
    if (!known_) return cursor_.next();
    cursor_.seek(known_->key + '\0', end_);
    known_.reset();
  }

 private:
  RecordCursor& cursor_;
  std::string_view end_;
  std::optional<RecentReads::Record> known_;
};

// A merge of both batches with a cursor.
class Scan {
 public:
  Scan(const Changes& newer, const Changes& older, std::string_view prefix, std::string_view from)
      : newer_(newer, prefix, from),
        older_(older, prefix, from),
        from_(from),
        end_(prefix_end(prefix)) {}

  // False if the cursor failed.
  bool run(RecordCursor& source, RecentReads& recent, const View::Visitor& visit) {
    LazyCursor cursor(source, recent, from_, end_);
    while (!cursor.failed()) {
      const Changes::value_type* change = next_change();
      if (change != nullptr && (!cursor.valid() || change->first <= cursor.key())) {
        const auto& [key, value] = *change;
        if (value && !visit(key, *value)) return true;
        newer_.pass(key);
        older_.pass(key);
        if (cursor.valid() && cursor.key() == key) cursor.next();
      } else if (!cursor.valid() || !visit(cursor.key(), cursor.value())) {
        return true;
      } else {
        cursor.next();
      }
    }
    return false;
  }

 private:
  [[nodiscard]] const Changes::value_type* next_change() const {
    const Changes::value_type* newer = newer_.front();
    const Changes::value_type* older = older_.front();
    return newer == nullptr || (older != nullptr && older->first < newer->first) ? older : newer;
  }

  Layer newer_;
  Layer older_;
  std::string from_;
  std::string end_;
};

std::shared_ptr<RecordSource> mosaic_over(const Replicas& replicas,
                                          std::shared_ptr<RecordSource> last) {
  Sources sources(replicas.begin(), replicas.end());
  sources.push_back(std::move(last));
  return mosaic_of(std::move(sources));
}

}  // namespace

// A replica that has failed elsewhere may still have a record, and checks what it returns. Unless
// `exactly`, it may also show an attempt that the batches hide.
Replicas MetaStore::State::readable(bool exactly) const {
  Replicas order = all_replicas();
  std::ranges::stable_partition(order, [](const auto& one) { return one->disk().is_ssd(); });
  std::ranges::stable_partition(order, &Replica::intact);
  std::erase_if(order, [&](const auto& replica) {
    return replica->number() < acknowledged || (exactly && replica->attempted() != acknowledged);
  });
  return order;
}

std::shared_ptr<RecordSource> MetaStore::State::last_commit(bool exactly) const {
  return mosaic_over(readable(exactly), fallback);
}

void MetaStore::State::open_reader() {
  if (reader) return;
  const Replicas order = readable(false);
  reader = mosaic_over(order, fallback);
  reader_files = order.empty() ? nullptr : &order.front()->files();
}

void MetaStore::State::forget_reads() {
  idle_cursors.clear();
  reader.reset();
  recent.clear();
}

void MetaStore::State::fail_to_read() {
  std::string reasons;
  for (const auto& replica : all_replicas()) {
    reasons += fmt::format("; {}: {}", replica->disk().path(), replica->failure().what());
  }
  gaps_generation = members.generation();
  fail(EIO, "no replica of the metadata can be read{}", reasons);
}

MetaStore::State::Chunk MetaStore::State::read_chunk(const std::string& from) {
  Chunk chunk;
  const auto source = last_commit(true);
  const auto cursor = source->cursor(true);
  for (cursor->seek(from, {}); cursor->valid() && chunk.bytes < kChunkBytes; cursor->next()) {
    if (in_commit_table(cursor->key())) continue;
    chunk.records.emplace_hint(chunk.records.end(), cursor->key(), cursor->value());
    chunk.bytes += cursor->key().size() + cursor->value().size();
  }
  if (cursor->failed()) fail_to_read();
  if (cursor->valid()) chunk.next = cursor->key();
  return chunk;
}

void MetaStore::State::change(std::string_view key, std::optional<std::string> value) {
  require(!key.empty() && key.size() <= kMostKeyBytes && !in_commit_table(key));
  auto at = dirty.lower_bound(key);
  const bool inserted = at == dirty.end() || at->first != key;
  if (inserted) at = dirty.emplace_hint(at, key, std::nullopt);
  const size_t before = inserted ? 0 : size_of_change(key, at->second);
  dirty_bytes.store(dirty_bytes + size_of_change(key, value) - before, std::memory_order_relaxed);
  undo_log.push_back({at, inserted, std::move(at->second)});
  at->second = std::move(value);
}

void MetaStore::State::roll_back() {
  for (auto undo = undo_log.rbegin(); undo != undo_log.rend(); ++undo) {
    if (undo->inserted) {
      dirty.erase(undo->change);
    } else {
      undo->change->second = std::move(undo->before);
    }
  }
  dirty_bytes = undo_dirty_bytes;
  std::for_each(undo_actions.rbegin(), undo_actions.rend(), [](const auto& action) { action(); });
  undo_log.clear();
  undo_actions.clear();
}

View::View(MetaStore& store, Restart restart) : store_(store), restart_(restart) {
  store_.state_->view_mutex.lock();
}

View::~View() { store_.state_->view_mutex.unlock(); }

// Only the first source is read without the lock. The copy of `reader` keeps it alive meanwhile.
template <typename Read>
auto View::from_replicas(const Read& read) const {
  MetaStore::State& state = *store_.state_;
  state.locked_by(*this);
  state.open_reader();
  const std::shared_ptr<RecordSource> reader = state.reader;
  std::unique_ptr<RecordCursor> cursor;
  // The metadata lock crosses scopes: it is this View's.
  const auto unlock = [this]() NO_THREAD_SAFETY_ANALYSIS {
    if (changing_) store_.state_->roll_back();
    store_.state_->view_mutex.unlock();
  };
  const auto relock = [this]() NO_THREAD_SAFETY_ANALYSIS {
    store_.state_->view_mutex.lock();
    store_.state_->undo_dirty_bytes = store_.state_->dirty_bytes;
  };
  const ColdReadScope scope(restart_ == Restart::if_cold ? state.reader_files : nullptr, unlock,
                            relock);
  return read(*reader, cursor);
}

std::optional<std::string> View::get(std::string_view key) const {
  MetaStore::State& state = *store_.state_;
  state.locked_by(*this);
  for (const Changes* changes : {&state.dirty, &state.frozen}) {
    if (const auto found = changes->find(key); found != changes->end()) return found->second;
  }
  if (const auto* known = state.recent.find(key)) return *known;
  std::optional<std::string> value;
  if (!from_replicas(
          [&](RecordSource& reader, auto& /*cursor*/) { return reader.get(key, value); })) {
    state.fail_to_read();
  }
  state.recent.keep(key, value);
  return value;
}

void View::scan(std::string_view prefix, std::string_view from, const Visitor& visit) const {
  MetaStore::State& state = *store_.state_;
  state.locked_by(*this);
  from = std::max(from, prefix);
  if (!from.starts_with(prefix)) return;
  Scan scan(state.dirty, state.frozen, prefix, from);
  // The commit records are the store's own.
  const Visitor filtered = [&](std::string_view key, std::string_view value) {
    return in_commit_table(key) || visit(key, value);
  };
  from_replicas([&](RecordSource& reader, std::unique_ptr<RecordCursor>& cursor) {
    state.locked_by(*this);
    if (state.idle_cursors.empty()) {
      cursor = reader.cursor(false);
    } else {
      cursor = std::move(state.idle_cursors.back());
      state.idle_cursors.pop_back();
    }
    if (!scan.run(*cursor, state.recent, prefix.empty() ? filtered : visit)) state.fail_to_read();
    state.idle_cursors.push_back(std::move(cursor));
  });
}

Txn::Txn(MetaStore& store, Restart restart)
    : View(store, restart), exceptions_(std::uncaught_exceptions()) {
  if (!store.writable() && store.state_->salvage != MetaStore::State::Salvage::running) {
    fail(EROFS, "the pool is read-only");
  }
  changing_ = true;
  store.state_->undo_dirty_bytes = store.state_->dirty_bytes;
}

Txn::~Txn() {
  MetaStore::State& state = *store_.state_;
  if (std::uncaught_exceptions() > exceptions_) state.roll_back();
  state.undo_log.clear();
  state.undo_actions.clear();
}

void Txn::put(std::string_view key, std::string value) {
  store_.state_->locked_by(*this);
  store_.state_->change(key, std::move(value));
}

void Txn::erase(std::string_view key) {
  store_.state_->locked_by(*this);
  store_.state_->change(key, std::nullopt);
}

void Txn::on_rollback(std::function<void()> undo) {
  store_.state_->locked_by(*this);
  store_.state_->undo_actions.push_back(std::move(undo));
}

}  // namespace mendfs

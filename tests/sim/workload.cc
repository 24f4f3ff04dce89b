#include "tests/sim/workload.h"

#include <sys/stat.h>

#include <algorithm>
#include <numeric>
#include <utility>

namespace mendfs {
namespace {

constexpr int kMostNames = 24;
constexpr uint64_t kWritesPerFile = 3;  // Bounds a file's size, so that most writes overwrite.

bool is_within(const std::string& path, const std::string& top) {
  return path == top || path.starts_with(top + "/");
}

void overwrite(std::string& bytes, uint64_t offset, const std::string& data) {
  if (data.empty()) return;
  bytes.resize(std::max(bytes.size(), offset + data.size()));
  bytes.replace(offset, data.size(), data);
}

std::string slice(const std::string& bytes, FileRange range) {
  return bytes.substr(std::min<uint64_t>(range.offset, bytes.size()), range.length);
}

}  // namespace

Workload::Workload(uint64_t seed, InodeId root, uint64_t most_write_bytes, Trace trace)
    : dice_(seed), root_(root), most_write_bytes_(most_write_bytes), trace_(std::move(trace)) {}

void Workload::step(Tree& tree) {
  const std::optional<std::string> file = pick(S_IFREG);
  if (!file) return make(tree, S_IFREG);
  const std::string any = pick(0).value_or(*file);
  const auto or_from_snapshot = [&] {
    return pick_snapshot() ? pick(S_IFREG, true).value_or(*file) : *file;
  };
  const auto names = std::ranges::count_if(
      model(), [](const auto& entry) { return !entry.first.starts_with(kSnapshotsPath); });
  const uint64_t roll = dice_.below(100);
  if (roll < 36) return write(tree, *file, pick_range(*file));
  if (roll < 50) return read(tree, or_from_snapshot());
  if (roll < 55) return truncate(tree, *file);
  if (roll < 59) return punch(tree, *file);
  if (roll < 64) return clone(tree, or_from_snapshot());
  if (roll < 69) return change_attributes(tree, *file);
  if (roll < 76) return rename(tree, any);
  if (roll < 78) return close_orphan(tree);
  if (roll < 85 || names >= kMostNames) return remove(tree, any);
  if (roll < 88) return link(tree, *file);
  make(tree, roll < 96 ? S_IFREG : roll < 99 ? S_IFDIR : S_IFLNK);
}

void Workload::grow(Tree& tree) {
  std::optional<std::string> file;
  while (!(file = pick(S_IFREG)) || dice_.one_in(3)) make(tree, S_IFREG);
  write(tree, *file, {model().at(*file).bytes->size(), most_write_bytes_});
}

void Workload::scatter(Tree& tree, uint64_t pieces, uint64_t piece_bytes) {
  const Model before = model();
  make(tree, S_IFREG);
  const std::string path = std::ranges::find_if(model(), [&](const auto& entry) {
                             return !before.contains(entry.first);
                           })->first;
  std::vector<uint64_t> left(pieces);
  std::iota(left.begin(), left.end(), 0);
  for (; !left.empty(); left.pop_back()) {
    std::swap(left[dice_.below(left.size())], left.back());
    write(tree, path, {left.back() * piece_bytes, piece_bytes});
  }
}

void Workload::sync(Tree& tree) {
  trace_("fsync");
  tree.sync();
  note_durable();
}

void Workload::check(const Tree& tree) const {
  const std::string what = difference(model(), read_model(tree, root_));
  insist(what.empty(), "{}", what);
}

size_t Workload::check_recovered(const Tree& tree) const {
  const Model found = read_model(tree, root_);
  for (size_t lost = 0; lost < history_.size(); ++lost) {
    if (difference(history_[history_.size() - 1 - lost], found).empty()) return lost;
  }
  throw Violation(fmt::format("recovered none of the {} states since the last fsync: at that, {}",
                              history_.size(), difference(history_.front(), found)));
}

void Workload::resume(const Tree& tree) {
  const size_t lost = check_recovered(tree);
  trace_(fmt::format("recovered, without {} of {} unsynced operations", lost, history_.size() - 1));
  history_.resize(history_.size() - lost);
  note_durable();
  orphan_.reset();
}

Model& Workload::begin(const std::string& what) {
  trace_(what);
  return history_.emplace_back(Model(model()));
}

void Workload::edit(const std::string& path, const std::function<void(ModelFile&)>& change) {
  ModelFile changed = model().at(path);
  change(changed);
  for (auto& [name, file] : history_.back()) {
    if (file.identity == changed.identity) file = changed;
  }
}

void Workload::edit_bytes(const std::string& path,
                          const std::function<void(std::string&)>& change) {
  edit(path, [&](ModelFile& file) {
    auto bytes = std::make_shared<std::string>(*file.bytes);
    change(*bytes);
    file.bytes = std::move(bytes);
  });
}

InodeId Workload::find(const Tree& tree, const std::string& path) const {
  if (path.empty()) return root_;
  const std::optional<Attributes> found = tree.lookup(find(tree, parent_of(path)), name_of(path));
  if (!found) throw Violation(path + " is missing");
  return found->id;
}

std::optional<std::string> Workload::pick(uint32_t type, bool in_snapshots_too) {
  std::vector<std::string> paths;
  for (const auto& [path, file] : model()) {
    if (!in_snapshots_too && path.starts_with(kSnapshotsPath)) continue;
    if (type == 0 || (file.mode & S_IFMT) == type) paths.push_back(path);
  }
  if (paths.empty()) return std::nullopt;
  return dice_.pick(paths);
}

std::string Workload::new_path() {
  const std::string directory = dice_.one_in(2) ? "" : pick(S_IFDIR).value_or("");
  return fmt::format("{}/n{}", directory, ++names_made_);
}

FileRange Workload::pick_range(const std::string& path) {
  const uint64_t size =
      std::min(model().at(path).bytes->size(), kWritesPerFile * most_write_bytes_);
  const uint64_t offset = dice_.one_in(3) ? size : dice_.below(size + kBlockBytes);
  const uint64_t length =
      dice_.one_in(3) ? 1 + dice_.below(most_write_bytes_) : dice_.spread(most_write_bytes_);
  return {offset, length};
}

bool Workload::has_children(const std::string& path) const {
  const auto next = model().lower_bound(path + "/");
  return next != model().end() && is_within(next->first, path);
}

void Workload::make(Tree& tree, uint32_t type) {
  const std::string path = new_path();
  NewNode node{.mode = type | 0777};
  if (type == S_IFLNK) node.target = "to" + path;
  begin(fmt::format("make {} {:o}", path, node.mode))[path] = {
      names_made_, node.mode, std::make_shared<std::string>(node.target)};
  tree.make(find(tree, parent_of(path)), name_of(path), node);
}

void Workload::remove(Tree& tree, const std::string& path) {
  if (has_children(path)) return;
  const ModelFile file = model().at(path);
  const InodeId parent = find(tree, parent_of(path));
  const auto same = [&](const auto& entry) { return entry.second.identity == file.identity; };
  const bool keep_open =
      !orphan_ && S_ISREG(file.mode) && std::count_if(model().begin(), model().end(), same) == 1;
  const InodeId id = find(tree, path);
  begin("remove " + path).erase(path);
  if (S_ISDIR(file.mode)) return tree.remove_directory(parent, name_of(path));
  if (keep_open) tree.hold(id);
  tree.unlink(parent, name_of(path));
  if (keep_open) orphan_ = {id, file.bytes};
}

void Workload::close_orphan(Tree& tree) {
  if (!orphan_) return;
  const Orphan orphan = *std::exchange(orphan_, std::nullopt);
  begin("close the unlinked file");
  insist(read_range(tree, orphan.id, {0, orphan.bytes->size() + 1}) == *orphan.bytes,
         "a file changed after it was unlinked");
  tree.forget(orphan.id);
}

void Workload::rename(Tree& tree, const std::string& from) {
  std::string to = new_path();
  const ModelFile file = model().at(from);
  if (S_ISREG(file.mode) && dice_.one_in(3)) to = pick(S_IFREG).value_or(to);
  const bool replaces = model().contains(to);
  if (is_within(to, from) || (replaces && model().at(to).identity == file.identity)) return;
  const bool exchange = replaces && dice_.one_in(3);

  const Model before = model();
  Model& after = begin(fmt::format("{} {} {}", exchange ? "exchange" : "rename", from, to));
  for (const auto& [path, moved] : before) {
    if (!is_within(path, from)) continue;
    after.erase(path);
    after[to + path.substr(from.size())] = moved;
  }
  if (exchange) after[from] = before.at(to);
  tree.rename(find(tree, parent_of(from)), name_of(from), find(tree, parent_of(to)), name_of(to),
              exchange ? RenameMode::exchange : RenameMode::replace);
}

void Workload::link(Tree& tree, const std::string& path) {
  const std::string to = new_path();
  Model& after = begin(fmt::format("link {} {}", path, to));
  after[to] = after.at(path);
  tree.link(find(tree, path), find(tree, parent_of(to)), name_of(to));
}

void Workload::write(Tree& tree, const std::string& path, FileRange range) {
  const std::string data = dice_.contents(range.length);
  begin(fmt::format("write {} {}+{}", path, range.offset, range.length));
  edit_bytes(path, [&](std::string& bytes) { overwrite(bytes, range.offset, data); });
  tree.write(find(tree, path), range.offset, as_bytes(data));
}

void Workload::truncate(Tree& tree, const std::string& path) {
  const uint64_t size = dice_.one_in(4) ? 0 : pick_range(path).offset;
  begin(fmt::format("truncate {} {}", path, size));
  edit_bytes(path, [&](std::string& bytes) { bytes.resize(size); });
  tree.set_attributes(find(tree, path), {.size = size});
}

void Workload::punch(Tree& tree, const std::string& path) {
  const FileRange range = pick_range(path);
  begin(fmt::format("punch {} {}+{}", path, range.offset, range.length));
  edit_bytes(path, [&](std::string& bytes) {
    overwrite(bytes, range.offset, std::string(slice(bytes, range).size(), '\0'));
  });
  tree.punch(find(tree, path), range);
}

void Workload::clone(Tree& tree, const std::string& from) {
  const std::string to = pick(S_IFREG).value_or(from);
  if (model().at(to).identity == model().at(from).identity) return;
  const FileRange range = pick_range(from);
  const uint64_t offset = pick_range(to).offset;
  const std::string data = slice(*model().at(from).bytes, range);
  begin(fmt::format("clone {} {}+{} to {} {}", from, range.offset, range.length, to, offset));
  edit_bytes(to, [&](std::string& bytes) { overwrite(bytes, offset, data); });
  const uint64_t cloned = tree.clone(find(tree, from), range, find(tree, to), offset);
  insist(cloned == data.size(), "cloned {} bytes, not {}", cloned, data.size());
}

void Workload::change_attributes(Tree& tree, const std::string& path) {
  begin("change the attributes of " + path);
  const std::string name = fmt::format("user.{}", dice_.below(2));
  if (dice_.one_in(3)) {
    const auto mode = static_cast<uint32_t>(dice_.below(01000));
    edit(path, [&](ModelFile& file) { file.mode = S_IFREG | mode; });
    tree.set_attributes(find(tree, path), {.mode = mode});
  } else if (model().at(path).xattrs.contains(name) && dice_.one_in(2)) {
    edit(path, [&](ModelFile& file) { file.xattrs.erase(name); });
    tree.remove_xattr(find(tree, path), name);
  } else {
    const std::string value = dice_.bytes(dice_.spread(300));
    edit(path, [&](ModelFile& file) { file.xattrs[name] = value; });
    tree.set_xattr(find(tree, path), name, value);
  }
}

void Workload::read(const Tree& tree, const std::string& path) {
  const FileRange range = pick_range(path);
  const std::string what = fmt::format("read {} {}+{}", path, range.offset, range.length);
  trace_(what);
  insist(read_range(tree, find(tree, path), range) == slice(*model().at(path).bytes, range),
         "{} returned other bytes", what);
}

}  // namespace mendfs

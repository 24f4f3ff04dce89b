#include "tests/sim/ordeal/haul.h"

#include <sys/stat.h>

#include <algorithm>
#include <cerrno>

#include "fs/pool/parts.h"
#include "fs/tree/history/snapshots.h"
#include "tests/sim/model.h"

namespace mendfs {
namespace {

constexpr uint64_t kMostFileBytes = 16 * kMiB;
constexpr size_t kMostEntries = 10000;

// False if it met damage.
bool try_to(const std::function<void()>& read) {
  try {
    read();
    return true;
  } catch (const Error& error) {
    if (error.code() != EIO && error.code() != ESTALE) throw;
    return false;
  }
}

void read_directory(const Tree& tree, InodeId id, const std::string& path, Haul::Files& files,
                    bool& complete) {
  for (const ListedEntry& entry : tree.list(id, 0, kMostEntries, Detail::names)) {
    if (entry.name == "." || entry.name == "..") continue;
    const std::string child = path + "/" + entry.name;
    const bool read = try_to([&] {
      const auto found = tree.lookup(id, entry.name);
      if (!found) fail(EIO, "it is listed, but has no inode");
      if (S_ISDIR(found->mode)) return read_directory(tree, found->id, child, files, complete);
      files[entry.name] = {child, read_contents(tree, found->id)};
    });
    complete = complete && read;
  }
}

}  // namespace

std::string_view Contents::block(size_t number) const {
  return std::string_view(bytes).substr(std::min(number * kBlockBytes, bytes.size()), kBlockBytes);
}

bool Contents::fits(const Contents& other) const {
  if (bytes.size() != other.bytes.size()) return false;
  for (size_t number = 0; number < blocks(); ++number) {
    if (unreadable.contains(number) || other.unreadable.contains(number)) continue;
    if (block(number) != other.block(number)) return false;
  }
  return true;
}

bool Haul::names(const std::string& path) const {
  const std::string start = (path.empty() ? "/" : path) + ": ";
  return std::ranges::any_of(findings, [&](const auto& one) { return one.starts_with(start); });
}

Contents read_contents(const Tree& tree, InodeId file) {
  const uint64_t size = tree.attributes(file).size;
  insist(size <= kMostFileBytes, "inode {} has {} bytes", raw(file), size);
  Contents contents;
  if (try_to([&] { contents.bytes = read_range(tree, file, {0, size}); })) return contents;
  for (uint64_t offset = 0; offset < size; offset += kBlockBytes) {
    if (try_to([&] { contents.bytes += read_range(tree, file, {offset, kBlockBytes}); })) continue;
    contents.unreadable.insert(offset / kBlockBytes);
    contents.bytes.resize(std::min(offset + kBlockBytes, size));
  }
  return contents;
}

Haul read_haul(const Pool& pool) {
  Haul haul{.loss = pool.salvaged().summary,
            .older = pool.meta().loss().older,
            .findings = pool.parts().salvaged.findings};
  const auto read = [&](InodeId root, const std::string& path, Haul::Files& files) {
    if (!try_to([&] { read_directory(pool.tree(), root, path, files, haul.complete); }))
      haul.complete = false;
  };
  read(kRootInode, "", haul.files);
  std::vector<Snapshot> snapshots;
  if (!try_to([&] { snapshots = pool.tree().snapshots().list(); })) haul.complete = false;
  for (const Snapshot& snapshot : snapshots) {
    Haul::Snapshot& found = haul.snapshots[snapshot.name];
    found.incomplete = snapshot.incomplete;
    read(root_of(snapshot.number), kSnapshotsPath + snapshot.name, found.files);
  }
  return haul;
}

Haul extract(const std::vector<std::string>& paths, PoolOptions options) {
  options.members.read_only = true;
  options.upkeep = false;
  options.accept_loss = options.salvage = options.thorough = true;
  std::unique_ptr<Pool> pool;
  try {
    pool = Pool::open(paths, options);
  } catch (const Error& error) {
    return {.refusal = error.what(), .complete = false};
  }
  return read_haul(*pool);
}

}  // namespace mendfs

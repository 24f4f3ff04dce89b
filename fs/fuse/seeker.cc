#include "fs/fuse/seeker.h"

#include <unistd.h>

#include <algorithm>

#include "base/error.h"
#include "fs/tree/history/catalog.h"

namespace mendfs {
namespace {

// Each waits for writes, which the other threads must be left to serve.
constexpr int kMostFlushing = 8;

// Programs such as qemu rely on holes being whole blocks.
std::optional<FileRange> next_blocks(const Tree& tree, InodeId id, uint64_t offset) {
  const auto run = tree.next_data(id, round_down(offset, kBlockBytes));
  if (!run) return run;
  const uint64_t start = std::max(offset, round_down(run->offset, kBlockBytes));
  const uint64_t end =
      std::min(round_up(run->offset + run->length, kBlockBytes), tree.attributes(id).size);
  return start < end ? std::optional(FileRange{start, end - start}) : std::nullopt;
}

}  // namespace

uint64_t Seeker::seek(fuse_session* session, const Tree& tree, InodeId id, off_t offset,
                      int whence) {
  if (whence != SEEK_DATA && whence != SEEK_HOLE) fail(EINVAL, "no such seek");
  const auto start = static_cast<uint64_t>(offset);
  if (start >= tree.attributes(id).size) fail(ENXIO, "a seek starts outside the file");
  auto run = next_data(session, tree, id, start);
  if (whence == SEEK_DATA) {
    if (!run) fail(ENXIO, "a seek finds nothing before the end of the file");
    return run->offset;
  }
  uint64_t hole = start;
  for (; run && run->offset == hole; run = next_data(session, tree, id, hole)) hole += run->length;
  return hole;
}

void Seeker::close() {
  const MutexLock lock(mutex_);
  closed_ = true;
  while (flushing_ > 0) changed_.wait(mutex_);
}

std::optional<FileRange> Seeker::next_data(fuse_session* session, const Tree& tree, InodeId id,
                                           uint64_t offset) {
  const auto run = next_blocks(tree, id, offset);
  const uint64_t end = run ? run->offset : tree.attributes(id).size;
  if (end <= offset || number_in(id) != kOwnLine) return run;
  const FileRange hole{offset, end - offset};
  // To call a hole data is always safe.
  return flush(session, id, hole) ? next_blocks(tree, id, offset) : hole;
}

bool Seeker::flush(fuse_session* session, InodeId id, FileRange range) {
  MutexLock lock(mutex_);
  if (closed_ || flushing_ == kMostFlushing) return false;
  ++flushing_;
  lock.unlock();
  // Dropping pages from the cache writes the dirty ones.
  const int result = fuse_lowlevel_notify_inval_inode(
      session, raw(id), static_cast<off_t>(range.offset), static_cast<off_t>(range.length));
  lock.lock();
  --flushing_;
  changed_.notify_all();
  return result == 0;
}

}  // namespace mendfs

// Mounts a directory of disk images, named 0, 1 and so on, that live in memory and are as slow as
// hard disks. The attribute user.counters of each reads "BYTES-READ BYTES-WRITTEN SEEKS SECONDS".

#include <fmt/format.h>
#include <sys/mman.h>

#include <algorithm>
#include <cstring>
#include <deque>
#include <optional>
#include <vector>

#include "base/bytes.h"
#include "base/error.h"
#include "base/text.h"
#include "bench/drive.h"
#include "fs/fuse/libfuse.h"

namespace mendfs {
namespace {

constexpr double kForEver = 1e9;
constexpr unsigned kRequestsInFlight = 4096;

constexpr uint64_t kChunkBytes = 2 * kMiB;

// Memory that has been touched beforehand. In a virtual machine the first touch may be slower than
// the disks are meant to be.
class Stock {
 public:
  explicit Stock(uint64_t bytes) : left_(round_down(bytes, kChunkBytes)) {
    next_ = static_cast<char*>(::mmap(nullptr, left_ + kChunkBytes, PROT_READ | PROT_WRITE,
                                      MAP_PRIVATE | MAP_ANONYMOUS | MAP_POPULATE, -1, 0));
    if (next_ == MAP_FAILED) fail_errno("cannot map the stock");
  }

  // Moves a chunk of zeros there, while any is left.
  void supply(char* place) {
    if (left_ == 0) return;
    ::mremap(next_, kChunkBytes, kChunkBytes, MREMAP_MAYMOVE | MREMAP_FIXED, place);
    next_ += kChunkBytes;
    left_ -= kChunkBytes;
  }

 private:
  uint64_t left_;
  char* next_;
};

struct Image {
  Image(uint64_t its_size, double slowdown, Stock& its_stock)
      : size(round_down(its_size, kChunkBytes)),
        stock(its_stock),
        stocked(size / kChunkBytes),
        bytes(static_cast<char*>(::mmap(nullptr, size, PROT_READ | PROT_WRITE,
                                        MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0))),
        drive(slowdown) {
    if (bytes == MAP_FAILED) fail_errno("cannot map an image");
  }

  // The part of a request that lies within the image.
  [[nodiscard]] size_t clip(off_t offset, size_t length) const {
    return std::min<uint64_t>(length, size - std::min<uint64_t>(size, offset));
  }

  void store(uint64_t offset, const char* data, size_t length) {
    for (uint64_t chunk = offset / kChunkBytes; chunk * kChunkBytes < offset + length; ++chunk) {
      if (!stocked[chunk]) stock.supply(bytes + chunk * kChunkBytes);
      stocked[chunk] = true;
    }
    std::memcpy(bytes + offset, data, length);
  }

  const uint64_t size;
  Stock& stock;
  std::vector<bool> stocked;
  char* const bytes;
  Drive drive;
};
using Images = std::deque<Image>;

Images& images_of(fuse_req_t request) { return *static_cast<Images*>(fuse_req_userdata(request)); }
fuse_ino_t inode_of(size_t index) { return FUSE_ROOT_ID + 1 + index; }
Image& image_of(fuse_req_t request, fuse_ino_t inode) {
  return images_of(request).at(inode - inode_of(0));
}

struct stat describe(fuse_req_t request, fuse_ino_t inode) {
  struct stat status {};
  status.st_ino = inode;
  status.st_nlink = 1;
  status.st_mode = inode == FUSE_ROOT_ID ? S_IFDIR | S_IRWXU : S_IFREG | S_IRUSR | S_IWUSR;
  if (inode != FUSE_ROOT_ID) status.st_size = static_cast<off_t>(image_of(request, inode).size);
  return status;
}

void on_init(void* /*images*/, fuse_conn_info* connection) {
  connection->max_background = kRequestsInFlight;
  connection->congestion_threshold = kRequestsInFlight;
}

void on_lookup(fuse_req_t request, fuse_ino_t /*directory*/, const char* name) {
  for (size_t index = 0; index < images_of(request).size(); ++index) {
    if (std::to_string(index) != name) continue;
    const fuse_entry_param entry{.ino = inode_of(index),
                                 .attr = describe(request, inode_of(index)),
                                 .attr_timeout = kForEver,
                                 .entry_timeout = kForEver};
    fuse_reply_entry(request, &entry);
    return;
  }
  fuse_reply_err(request, ENOENT);
}

void on_getattr(fuse_req_t request, fuse_ino_t inode, fuse_file_info* /*file*/) {
  const struct stat status = describe(request, inode);
  fuse_reply_attr(request, &status, kForEver);
}

void on_read(fuse_req_t request, fuse_ino_t inode, size_t wanted, off_t offset,
             fuse_file_info* /*file*/) {
  Image& image = image_of(request, inode);
  const size_t length = image.clip(offset, wanted);
  image.drive.read(offset, length,
                   [=, &image] { fuse_reply_buf(request, image.bytes + offset, length); });
}

void on_write(fuse_req_t request, fuse_ino_t inode, const char* data, size_t length, off_t offset,
              fuse_file_info* /*file*/) {
  Image& image = image_of(request, inode);
  if (image.clip(offset, length) < length) {
    fuse_reply_err(request, ENOSPC);
    return;
  }
  image.store(offset, data, length);
  image.drive.write(offset, length, [=] { fuse_reply_write(request, length); });
}

void on_fsync(fuse_req_t request, fuse_ino_t inode, int /*data_only*/, fuse_file_info* /*file*/) {
  image_of(request, inode).drive.flush([=] { fuse_reply_err(request, 0); });
}

void on_getxattr(fuse_req_t request, fuse_ino_t inode, const char* name, size_t room) {
  if (inode == FUSE_ROOT_ID || std::string_view(name) != "user.counters") {
    fuse_reply_err(request, ENODATA);
    return;
  }
  const Drive::Counters now = image_of(request, inode).drive.counters();
  // Of one length always, since a caller asks for that first.
  const std::string text = fmt::format("{:20} {:20} {:20} {:20.6f}", now.bytes_read,
                                       now.bytes_written, now.seeks, now.busy_seconds);
  if (room == 0) {
    fuse_reply_xattr(request, text.size());
  } else if (room < text.size()) {
    fuse_reply_err(request, ERANGE);
  } else {
    fuse_reply_buf(request, text.data(), text.size());
  }
}

void serve(Images& images, char* program, const char* mountpoint) {
  fuse_lowlevel_ops operations{};
  operations.init = on_init;
  operations.lookup = on_lookup;
  operations.getattr = on_getattr;
  operations.read = on_read;
  operations.write = on_write;
  operations.fsync = on_fsync;
  operations.getxattr = on_getxattr;
  fuse_args arguments = FUSE_ARGS_INIT(1, &program);
  fuse_session* session = fuse_session_new(&arguments, &operations, sizeof operations, &images);
  if (session == nullptr || fuse_set_signal_handlers(session) != 0 ||
      fuse_session_mount(session, mountpoint) != 0) {
    fail(EIO, "cannot mount {}", mountpoint);
  }
  fuse_session_loop(session);
  images.clear();
  fuse_session_unmount(session);
  fuse_remove_signal_handlers(session);
  fuse_session_destroy(session);
  fuse_opt_free_args(&arguments);
}

}  // namespace
}  // namespace mendfs

int main(int argc, char** argv) {
  using namespace mendfs;
  try {
    if (argc != 6) fail(EINVAL, "usage: drives COUNT SIZE SLOWDOWN MOUNTPOINT STOCK");
    const int count = std::atoi(argv[1]);
    const double slowdown = std::atof(argv[3]);
    if (count < 1 || !(slowdown > 0)) fail(EINVAL, "COUNT and SLOWDOWN must be positive numbers");
    Stock stock(parse_size(argv[5]));
    Images images;
    while (std::ssize(images) < count) images.emplace_back(parse_size(argv[2]), slowdown, stock);
    serve(images, argv[0], argv[4]);
    return 0;
  } catch (const std::exception& error) {
    fmt::print(stderr, "drives: {}\n", error.what());
    return 2;
  }
}

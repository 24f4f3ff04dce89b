#include "fs/bucket/bucket_directory.h"

#include <unistd.h>

#include <algorithm>
#include <deque>
#include <set>
#include <utility>

#include "base/error.h"
#include "fs/bucket/staging.h"
#include "fs/disk/label.h"

namespace mendfs {
namespace {

constexpr std::string_view kDraftSuffix = ".new";
// A store does not tell its room, so a bucket counts as this large and empty.
constexpr uint64_t kBucketBytes = 1024 * 1024 * kGiB;
// Comes with an object's size, and holds all of most labels and heads.
constexpr size_t kPeekBytes = 16 * kKiB;
constexpr size_t kMostWindows = 2;

bool is_draft(std::string_view name) {
  return name.ends_with(kDraftSuffix) || name.ends_with(".next");
}

Payload payload_of(std::span<const Bytes> parts) {
  std::vector<uint64_t> ends;
  for (const Bytes part : parts) ends.push_back((ends.empty() ? 0 : ends.back()) + part.size());
  return {ends.empty() ? 0 : ends.back(), [parts, ends](uint64_t offset, MutableBytes into) {
            for (size_t i = std::ranges::upper_bound(ends, offset) - ends.begin(); !into.empty();
                 ++i) {
              const Bytes rest = parts[i].last(ends[i] - offset);
              const size_t size = std::min(rest.size(), into.size());
              std::copy_n(rest.begin(), size, into.begin());
              into = into.subspan(size);
              offset += size;
            }
          }};
}

// Some bytes of an object.
struct Window {
  std::string name;
  uint64_t offset = 0;
  uint64_t object_size = 0;
  std::vector<uint8_t> bytes;

  static std::shared_ptr<const Window> load(Bucket& bucket, const std::string& name,
                                            uint64_t offset, size_t length) {
    Window window{name, offset, 0, std::vector<uint8_t>(length)};
    const FetchedRange fetched = bucket.read(name, offset, window.bytes);
    window.object_size = fetched.size;
    window.bytes.resize(fetched.got);
    return std::make_shared<Window>(std::move(window));
  }

  // Nothing unless it has all of that range that exists.
  [[nodiscard]] std::optional<size_t> read(uint64_t from, MutableBytes into) const {
    const uint64_t end = std::min(from + into.size(), object_size);
    if (from < offset || from > end || end > offset + bytes.size()) return std::nullopt;
    std::copy_n(bytes.begin() + static_cast<ptrdiff_t>(from - offset), end - from, into.begin());
    return end - from;
  }
};

// Stands in for the page cache, without which each piece of a checkpoint would cost a request.
class Windows {
 public:
  std::shared_ptr<const Window> find(const std::string& name, std::optional<uint64_t> offset = {}) {
    const MutexLock lock(mutex_);
    const auto found = std::ranges::find_if(all_, [&](const auto& window) {
      return window->name == name && window->offset == offset.value_or(window->offset);
    });
    return found == all_.end() ? nullptr : *found;
  }
  void add(std::shared_ptr<const Window> window) {
    const MutexLock lock(mutex_);
    all_.push_front(std::move(window));
    if (all_.size() > kMostWindows) all_.pop_back();
  }
  void drop(const std::string& name) {
    const MutexLock lock(mutex_);
    std::erase_if(all_, [&](const auto& window) { return window->name == name; });
  }

 private:
  Mutex mutex_;
  std::deque<std::shared_ptr<const Window>> all_ GUARDED_BY(mutex_);
};

// An object that is being read. Opening it for direct reads costs no request, so it may be the
// first read that finds it missing.
class StoredFile final : public File {
 public:
  // Without `windows`, reads are direct.
  StoredFile(std::shared_ptr<Bucket> bucket, std::string name, std::shared_ptr<Windows> windows)
      : bucket_(std::move(bucket)), name_(std::move(name)), windows_(std::move(windows)) {
    if (windows_ && !windows_->find(name_)) (void)size();
  }

  size_t read(uint64_t offset, MutableBytes into) override {
    if (into.empty()) return 0;
    MutexLock lock(mutex_);
    if (const auto got = window_ ? window_->read(offset, into) : std::nullopt) return *got;
    lock.unlock();
    const FetchedRange fetched = bucket_->read(name_, offset, into);
    lock.lock();
    if (fetched.got > 0) size_ = fetched.size;
    return fetched.got;
  }

  void prefetch(uint64_t offset, uint64_t length) override {
    if (!windows_ || length == 0) return;
    auto window = windows_->find(name_, offset);
    if (!window) windows_->add(window = Window::load(*bucket_, name_, offset, length));
    const MutexLock lock(mutex_);
    window_ = std::move(window);
  }

  uint64_t size() override {
    MutexLock lock(mutex_);
    if (size_) return *size_;
    lock.unlock();
    const auto window = Window::load(*bucket_, name_, 0, kPeekBytes);
    lock.lock();
    window_ = window;
    return size_.emplace(window->object_size);
  }

  void write(uint64_t /*offset*/, std::span<const Bytes> /*parts*/) override { refuse(); }
  void truncate(uint64_t /*size*/) override { refuse(); }
  void sync() override {}

 private:
  [[noreturn]] void refuse() const { fail(EBADF, "{} is open for reading", name_); }

  const std::shared_ptr<Bucket> bucket_;
  const std::string name_;
  const std::shared_ptr<Windows> windows_;
  Mutex mutex_;
  std::optional<uint64_t> size_ GUARDED_BY(mutex_);
  std::shared_ptr<const Window> window_ GUARDED_BY(mutex_);
};

// What is being written under one name.
struct Upload {
  explicit Upload(std::string of) : name(std::move(of)) {}

  const std::string name;
  Mutex mutex;  // Held during requests.
  Staging staging GUARDED_BY(mutex);
  uint64_t lacking GUARDED_BY(mutex) = 0;  // Of the size that was announced.
  bool sent GUARDED_BY(mutex) = false;     // Under its final name.
};

class StagedFile final : public File {
 public:
  StagedFile(std::shared_ptr<Bucket> bucket, std::shared_ptr<Upload> upload)
      : bucket_(std::move(bucket)), upload_(std::move(upload)) {}

  void expect_size(uint64_t bytes) override {
    Upload& upload = *upload_;
    const MutexLock lock(upload.mutex);
    if (upload.name.ends_with(kDraftSuffix) && upload.staging.size() == 0) upload.lacking = bytes;
  }

  void write(uint64_t offset, std::span<const Bytes> parts) override {
    Upload& upload = *upload_;
    const MutexLock lock(upload.mutex);
    const Payload given = payload_of(parts);
    require(!upload.sent && (upload.lacking == 0 || given.size <= upload.lacking));
    const bool last = upload.lacking > 0 && given.size == upload.lacking;
    const bool whole = last && offset == 0 && upload.staging.size() == 0;
    for (const Bytes part : whole ? std::span<const Bytes>() : parts) {
      upload.staging.write(offset, part);
      offset += part.size();
    }
    upload.lacking -= std::min(upload.lacking, given.size);
    if (!last) return;
    const Staging staged = std::exchange(upload.staging, {});
    bucket_->write(upload.name.substr(0, upload.name.size() - kDraftSuffix.size()),
                   whole ? given : staged.payload());
    upload.sent = true;
  }

  void sync() override {
    Upload& upload = *upload_;
    const MutexLock lock(upload.mutex);
    if (!is_draft(upload.name)) bucket_->write(upload.name, upload.staging.payload());
  }

  size_t read(uint64_t offset, MutableBytes into) override {
    const MutexLock lock(upload_->mutex);
    return upload_->staging.read(offset, into);
  }
  void truncate(uint64_t size) override {
    const MutexLock lock(upload_->mutex);
    upload_->staging.resize(size);
  }
  uint64_t size() override {
    const MutexLock lock(upload_->mutex);
    return upload_->staging.size();
  }

 private:
  const std::shared_ptr<Bucket> bucket_;
  const std::shared_ptr<Upload> upload_;
};

class BucketDirectory final : public Directory {
 public:
  explicit BucketDirectory(std::shared_ptr<Bucket> bucket) : bucket_(std::move(bucket)) {}
  ~BucketDirectory() override {
    if (locked_) bucket_->unlock();
  }

  std::unique_ptr<File> open(const std::string& name, OpenMode mode, Caching caching) override {
    if (mode != OpenMode::read && is_replica_directory(name.substr(0, name.find('/')))) {
      fail(EIO, "{} is a bucket, which holds no replica of the metadata", path());
    }
    if (is_draft(name)) {
      const MutexLock lock(mutex_);
      if (mode == OpenMode::create) drafts_[name] = std::make_shared<Upload>(name);
      const auto draft = drafts_.find(name);
      if (draft == drafts_.end()) fail(ENOENT, "{}/{} does not exist", path(), name);
      return std::make_unique<StagedFile>(bucket_, draft->second);
    }
    if (mode == OpenMode::read) {
      return std::make_unique<StoredFile>(bucket_, name,
                                          caching == Caching::buffered ? windows_ : nullptr);
    }
    windows_->drop(name);
    if (mode == OpenMode::create) bucket_->write(name, {});
    return std::make_unique<StagedFile>(bucket_, download(name));
  }

  void rename(const std::string& from, const std::string& to) override {
    std::shared_ptr<Upload> upload = is_draft(from) ? take_draft(from) : download(from);
    if (!upload) fail(ENOENT, "{}/{} does not exist", path(), from);
    windows_->drop(to);
    MutexLock lock(upload->mutex);
    require(upload->lacking == 0 && (!upload->sent || from == to + std::string(kDraftSuffix)));
    if (!upload->sent) bucket_->write(to, upload->staging.payload());
    lock.unlock();
    if (!is_draft(from)) remove(from);
  }

  bool remove(const std::string& name) override {
    if (take_draft(name)) return true;
    // Some stores fail when they are asked for a folder as for an object.
    if (const MutexLock lock(mutex_); folders_.erase(name) > 0) return true;
    windows_->drop(name);
    // The object may be that of a draft, whose rename must then fail.
    (void)take_draft(name + std::string(kDraftSuffix));
    return bucket_->remove(name);
  }

  bool make_directory(const std::string& name) override {
    bucket_->note_directory(name);
    return true;
  }

  std::vector<DirectoryEntry> list(const std::string& name) override {
    std::vector<DirectoryEntry> entries;
    for (ListedObject& object : bucket_->list(name == "." ? "" : name + "/")) {
      if (name == "." && object.name == kLeaseFile) continue;
      if (object.is_directory && name != ".") {
        const MutexLock lock(mutex_);
        folders_.insert(name + "/" + object.name);
      }
      entries.push_back({std::move(object.name), object.is_directory});
    }
    // Every member has this one, also while it is empty.
    const auto is_label = [](const DirectoryEntry& one) { return is_label_file(one.name, false); };
    if (name == "." && std::ranges::any_of(entries, is_label) &&
        std::ranges::count(entries, kShardDirectory, &DirectoryEntry::name) == 0) {
      entries.push_back({kShardDirectory, true});
    }
    return entries;
  }

  // Buckets of one endpoint fail together. No block device has a number with these bits.
  DeviceSpace space() override {
    const uint64_t device =
        checksum(as_bytes(bucket_->client().endpoint())) | 0xf000'0000'0000'0000;
    return {.device = device, .total_bytes = kBucketBytes, .free_bytes = kBucketBytes};
  }

  bool try_lock(bool exclusive) override {
    if (!locked_) locked_ = bucket_->lock(exclusive);
    return locked_;
  }

  void sync(const std::string& /*name*/) override {}
  bool is_read_only(const std::string& /*file*/) override { return false; }
  std::string identity() override { return bucket_->client().url(); }
  void make_private() override {}
  uint32_t owner() override { return ::geteuid(); }
  bool is_local() override { return false; }
  std::optional<uint64_t> version(const std::string& /*name*/) override {
    return bucket_->version();
  }

 private:
  [[nodiscard]] const std::string& path() const { return bucket_->client().name(); }

  std::shared_ptr<Upload> take_draft(const std::string& name) {
    const MutexLock lock(mutex_);
    auto node = drafts_.extract(name);
    return node ? std::move(node.mapped()) : nullptr;
  }

  // Only small files are updated, or renamed other than as drafts.
  std::shared_ptr<Upload> download(const std::string& name) {
    const std::optional<ListedObject> object = bucket_->find(name);
    if (!object) fail(ENOENT, "{}/{} does not exist", path(), name);
    auto upload = std::make_shared<Upload>(name);
    const MutexLock lock(upload->mutex);
    for (uint64_t at = 0; at < object->size; at += kMiB) {
      const size_t length = std::min(kMiB, object->size - at);
      upload->staging.write(at, Window::load(*bucket_, name, at, length)->bytes);
    }
    return upload;
  }

  const std::shared_ptr<Bucket> bucket_;
  const std::shared_ptr<Windows> windows_ = std::make_shared<Windows>();
  std::atomic<bool> locked_ = false;
  Mutex mutex_;
  std::map<std::string, std::shared_ptr<Upload>> drafts_ GUARDED_BY(mutex_);
  std::set<std::string> folders_ GUARDED_BY(mutex_);  // Those that listings have shown.
};

}  // namespace

std::shared_ptr<Directory> bucket_directory(std::shared_ptr<Bucket> bucket) {
  return std::make_shared<BucketDirectory>(std::move(bucket));
}

}  // namespace mendfs

#include "fs/meta/rocks_file_system.h"

#include <algorithm>
#include <cerrno>
#include <utility>

#include "base/wire.h"
#include "fs/disk/label.h"
#include "fs/meta/journal.h"

namespace mendfs {
namespace {

using rocksdb::FileOptions;
using rocksdb::IODebugContext;
using rocksdb::IOOptions;
using rocksdb::IOStatus;
using rocksdb::Slice;
using Files = std::shared_ptr<ReplicaFiles>;

constexpr size_t kWriteBytes = kMiB;
constexpr size_t kSequentialReadBytes = 256 * kKiB;
constexpr uint64_t kMostPaddingBytes = 256 * kKiB;

// RocksDB parses the footer and the properties of a table before it checks them, and may abort on
// a flipped bit. So each table file ends with a checksum of those bytes, which RocksDB never sees.
constexpr size_t kTableEndBytes = 4 * kKiB;
constexpr size_t kTrailerBytes = 8;

// A status keeps no errno, so a shortage carries its own in the text.
constexpr std::string_view kShortageTag = "\x01";

bool is_table(const std::string& path) { return path.ends_with(".sst"); }
bool is_options(const std::string& path) { return path.find("/OPTIONS-") != std::string::npos; }

std::string trailer_for(std::string_view end) {
  return Encoder().u64(checksum(as_bytes(end))).take();
}

void keep_table_end(std::string& end, const std::string& appended) {
  end.append(appended, appended.size() - std::min(appended.size(), kTableEndBytes));
  end.erase(0, end.size() - std::min(end.size(), kTableEndBytes));
}

IOStatus shortage_status(int code, const char* what) {
  return IOStatus::IOError(fmt::format("{}{}{}", kShortageTag, static_cast<char>(code), what));
}

// No exception may pass through RocksDB. A full disk is a plain error, since RocksDB would
// otherwise try to resume by itself.
template <typename Body>
IOStatus guarded(const Body& body) {
  try {
    body();
    return IOStatus::OK();
  } catch (const Error& error) {
    if (is_shortage(error.code())) return shortage_status(error.code(), error.what());
    return error.code() == ENOENT ? IOStatus::PathNotFound(error.what())
                                  : IOStatus::IOError(error.what());
  } catch (const std::exception& error) {
    return shortage_status(ENOMEM, error.what());
  }
}

std::string name_of(const std::string& path) { return path.substr(path.rfind('/') + 1); }

MutableBytes span_of(char* data, size_t size) { return {reinterpret_cast<uint8_t*>(data), size}; }

uint64_t visible_size(const ReplicaFiles& files, const std::string& name) {
  const uint64_t size = files.size(name);
  return is_table(name) ? size - std::min<uint64_t>(size, kTrailerBytes) : size;
}

// RocksDB 11 loops for ever on some damage. A manifest is replaced whole, so it is never torn.
void check_manifest(const ReplicaFiles& files, const std::string& name) {
  constexpr uint64_t kMostManifestBytes = 256 * kMiB;
  std::string bytes(std::min(files.size(name), kMostManifestBytes), 0);
  const ReplicaFiles::Handle file = files.open(name);
  if (!bytes.empty()) bytes.resize(files.read(file, 0, span_of(bytes.data(), bytes.size())));
  if (!is_whole_log(bytes)) fail(EIO, "{} is damaged", name);
}

struct OpenFile {
  OpenFile(Files owner, ReplicaFiles::Handle opened)
      : files(std::move(owner)), handle(std::move(opened)) {}
  OpenFile(const OpenFile&) = delete;
  OpenFile& operator=(const OpenFile&) = delete;
  ~OpenFile() { files->disk().dispose(std::move(handle)); }

  Files files;
  ReplicaFiles::Handle handle;
};

class SequentialReader final : public rocksdb::FSSequentialFile {
 public:
  SequentialReader(const Files& files, const std::string& name) : file_(files, files->open(name)) {}

  IOStatus Read(size_t size, const IOOptions&, Slice* result, char* scratch,
                IODebugContext*) override {
    return guarded([&] {
      if (ahead_.size() < size) read_ahead(std::max(size, kSequentialReadBytes));
      *result = {scratch, ahead_.copy(scratch, size)};
      consume(result->size());
    });
  }

  IOStatus Skip(uint64_t size) override {
    consume(size);
    return IOStatus::OK();
  }

 private:
  void read_ahead(size_t size) {
    ahead_ = {};
    if (buffer_.size() < size) buffer_ = Buffer(size);
    const MutableBytes room = buffer_.span();
    ahead_ = as_text(room.first(file_.files->read(file_.handle, offset_, room)));
  }

  void consume(uint64_t size) {
    ahead_.remove_prefix(std::min<uint64_t>(size, ahead_.size()));
    offset_ += size;
  }

  OpenFile file_;
  uint64_t offset_ = 0;
  Buffer buffer_;
  std::string_view ahead_;  // The bytes from offset_ on, in buffer_.
};

constexpr uint64_t kKeptTableEndBytes = 64 * kKiB;

class RandomReader final : public rocksdb::FSRandomAccessFile {
 public:
  RandomReader(const Files& files, std::string name)
      : file_(files, files->open(name)), size_(visible_size(*files, name)), name_(std::move(name)) {
    if (!is_table(name_)) return;
    // Past the caches, each of the many reads of a table's index and filter would cost a seek.
    if (files->bypasses_cache()) {
      const uint64_t kept = std::min<uint64_t>(size_, kKeptTableEndBytes);
      std::string rest(kept + kTrailerBytes, 0);
      try {
        read_all(size_ - kept, span_of(rest.data(), rest.size()));
        kept_end_ = std::move(rest);
      } catch (const Error& error) {
        if (is_shortage(error.code())) throw;  // Else the reads that need those bytes will fail.
      }
    }
    const size_t length = std::min<uint64_t>(size_, kTableEndBytes);
    std::string end(length + kTrailerBytes, 0);
    read_all(size_ - length, span_of(end.data(), end.size()));
    if (end.substr(length) != trailer_for(end.substr(0, length))) {
      fail(EIO, "the end of {} is damaged", name_);
    }
  }

  IOStatus Read(uint64_t offset, size_t size, const IOOptions&, Slice* result, char* scratch,
                IODebugContext*) const override {
    return guarded([&] {
      const size_t length = std::min<uint64_t>(size, size_ - std::min(size_, offset));
      read_all(offset, span_of(scratch, length));
      *result = {scratch, length};
    });
  }

  // Else RocksDB reads ahead by itself.
  IOStatus Prefetch(uint64_t, size_t, const IOOptions&, IODebugContext*) override {
    return file_.files->reads_exactly() ? IOStatus::OK() : IOStatus::NotSupported();
  }

 private:
  // RocksDB aborts on a table that shrinks while it is open.
  void read_all(uint64_t offset, MutableBytes into) const {
    const uint64_t kept_from = size_ + kTrailerBytes - kept_end_.size();
    if (!kept_end_.empty() && !into.empty() && offset >= kept_from) {
      std::copy_n(kept_end_.data() + (offset - kept_from), into.size(), into.data());
      return;
    }
    if (file_.files->read(file_.handle, offset, into) != into.size()) {
      fail(EIO, "{} has been cut short", name_);
    }
  }

  OpenFile file_;
  uint64_t size_;
  std::string name_;
  std::string kept_end_;  // With the trailer.
};

// Gathers what is appended until store() takes it.
class Writer : public rocksdb::FSWritableFile {
 public:
  using FSWritableFile::Append;
  IOStatus Append(const Slice& data, const IOOptions&, IODebugContext*) final {
    return guarded([&] {
      pending_.append(data.data(), data.size());
      size_ += data.size();
      if (pending_.size() >= kWriteBytes) store(false);
    });
  }
  IOStatus Flush(const IOOptions&, IODebugContext*) final { return IOStatus::OK(); }
  IOStatus Sync(const IOOptions&, IODebugContext*) final {
    return guarded([&] { store(true); });
  }
  IOStatus Close(const IOOptions& options, IODebugContext* context) final {
    return pending_.empty() ? IOStatus::OK() : Sync(options, context);
  }
  uint64_t GetFileSize(const IOOptions&, IODebugContext*) final { return size_; }

 protected:
  virtual void store(bool sync) = 0;
  [[nodiscard]] uint64_t size() const { return size_; }
  [[nodiscard]] uint64_t stored() const { return size_ - pending_.size(); }
  std::string take_pending() { return std::exchange(pending_, {}); }

 private:
  std::string pending_;
  uint64_t size_ = 0;
};

class PlainWriter final : public Writer {
 public:
  PlainWriter(const Files& files, const std::string& name) : file_(files, files->create(name)) {
    if (files->cipher_for(name)) fail(ENOTSUP, "{} would not be encrypted", name);
  }

 private:
  void store(bool sync) override {
    const uint64_t offset = stored();
    file_.files->write(file_.handle, offset, take_pending(), sync);
  }

  OpenFile file_;
};

class TableWriter final : public Writer {
 public:
  TableWriter(const Files& files, const std::string& name) : file_(files, files->create(name)) {}

 private:
  // Each write covers the trailer of the one before.
  void store(bool sync) override {
    const uint64_t offset = stored();
    std::string bytes = take_pending();
    keep_table_end(end_, bytes);
    bytes += trailer_for(end_);
    file_.files->write(file_.handle, offset, std::move(bytes), sync);
  }

  OpenFile file_;
  std::string end_;
};

class SealedTableWriter final : public Writer {
 public:
  SealedTableWriter(const Files& files, const FileCipher& cipher)
      : file_(files, files->create(cipher.name())), sealer_(cipher) {}

 private:
  // RocksDB syncs a table only at its end.
  void store(bool sync) override {
    std::string bytes = take_pending();
    keep_table_end(end_, bytes);
    if (sync && !std::exchange(ended_, true)) bytes += trailer_for(end_);
    const uint64_t offset = sealer_.offset();
    file_.files->write(file_.handle, offset, sealer_.add(bytes, sync), sync);
  }

  OpenFile file_;
  TableSealer sealer_;
  std::string end_;
  bool ended_ = false;
};

class LogWriter final : public Writer {
 public:
  LogWriter(const Files& files, const std::string& name) : file_(files, files->create(name)) {
    if (auto cipher = files->cipher_for(name)) sealer_.emplace(std::move(*cipher));
    // RocksDB would do this only after the first write, and so perhaps after its mark.
    files->change(&ReplicaFolder::sync);
  }

 private:
  void store(bool sync) override {
    if (!sync || stored() == size()) return;
    const uint64_t offset = sealer_ ? sealer_->offset() : stored();
    std::string bytes = sealer_ ? sealer_->add(take_pending()) : take_pending();
    const uint64_t end = offset + bytes.size();
    uint64_t padding = 0;
    if (end > padded_size_ && bytes.size() < kMostPaddingBytes / 8) {
      padded_size_ = round_up(end + std::min(end, kMostPaddingBytes), kBlockBytes);
      padding = padded_size_ - end;
    }
    file_.files->start_log_write(file_.handle, offset, std::move(bytes), padding);
  }

  OpenFile file_;
  std::optional<LogSealer> sealer_;
  uint64_t padded_size_ = 0;
};

// RocksDB cannot open a manifest whose last append was torn, and one power cut could tear that of
// every replica. So the file is replaced whole.
class ManifestWriter final : public Writer {
 public:
  ManifestWriter(Files files, std::string name)
      : files_(std::move(files)), name_(std::move(name)) {}

 private:
  void store(bool sync) override {
    if (!sync) return;
    contents_ += take_pending();
    files_->replace_manifest(name_, contents_);
  }

  Files files_;
  std::string name_;
  std::string contents_;
};

// While it opens a database, RocksDB writes down its options and reads them back, and from 8.8 on
// gives up if it cannot. Nothing needs them later, so they never leave memory.
class OptionsWriter final : public Writer {
 public:
  explicit OptionsWriter(std::string& text) : text_(text) { text_.clear(); }

 private:
  void store(bool) override { text_ += take_pending(); }

  std::string& text_;
};

class TextReader final : public rocksdb::FSSequentialFile {
 public:
  explicit TextReader(std::string_view text) : rest_(text) {}

  IOStatus Read(size_t size, const IOOptions&, Slice* result, char* scratch,
                IODebugContext*) override {
    *result = {scratch, rest_.copy(scratch, size)};
    return Skip(size);
  }

  IOStatus Skip(uint64_t size) override {
    rest_.remove_prefix(std::min<uint64_t>(size, rest_.size()));
    return IOStatus::OK();
  }

 private:
  std::string_view rest_;
};

class DirectorySyncer final : public rocksdb::FSDirectory {
 public:
  explicit DirectorySyncer(Files files) : files_(std::move(files)) {}

  IOStatus Fsync(const IOOptions&, IODebugContext*) override {
    return guarded([&] { files_->change(&ReplicaFolder::sync); });
  }
  IOStatus FsyncWithDirOptions(const IOOptions& options, IODebugContext* context,
                               const rocksdb::DirFsyncOptions& why) override {
    return is_options(why.renamed_new_name) ? IOStatus::OK() : Fsync(options, context);
  }
  IOStatus Close(const IOOptions&, IODebugContext*) override { return IOStatus::OK(); }

 private:
  Files files_;
};

class MemberFileSystem final : public rocksdb::FileSystem {
 public:
  MemberFileSystem(Files files, bool tables_only) : files_(std::move(files)) {
    if (tables_only) stand_ins_ = files_->ask(std::mem_fn(&ReplicaFolder::guess_manifest));
    for (auto& [name, bytes] : std::exchange(stand_ins_, {})) {
      const std::optional<FileCipher> cipher = files_->cipher_for(name);
      const auto plain = cipher ? cipher->keys().unseal(cipher->place(), bytes) : std::move(bytes);
      if (plain) stand_ins_[name] = *plain;
    }
  }

  [[nodiscard]] const char* Name() const override { return "mendfs"; }

  IOStatus NewSequentialFile(const std::string& path, const FileOptions&,
                             std::unique_ptr<rocksdb::FSSequentialFile>* file,
                             IODebugContext*) override {
    return guarded([&] {
      if (const std::string* text = in_memory(path)) {
        *file = std::make_unique<TextReader>(*text);
      } else {
        if (name_of(path).starts_with("MANIFEST-")) check_manifest(*files_, name_of(path));
        *file = std::make_unique<SequentialReader>(files_, name_of(path));
      }
    });
  }

  IOStatus NewRandomAccessFile(const std::string& path, const FileOptions&,
                               std::unique_ptr<rocksdb::FSRandomAccessFile>* file,
                               IODebugContext*) override {
    return guarded([&] { *file = std::make_unique<RandomReader>(files_, name_of(path)); });
  }

  IOStatus NewWritableFile(const std::string& path, const FileOptions&,
                           std::unique_ptr<rocksdb::FSWritableFile>* file,
                           IODebugContext*) override {
    return guarded([&] {
      if (is_options(path)) {
        *file = std::make_unique<OptionsWriter>(options_text_);
      } else if (path.ends_with(".log")) {
        *file = std::make_unique<LogWriter>(files_, name_of(path));
      } else if (const auto cipher = files_->cipher_for(name_of(path)); cipher && is_table(path)) {
        *file = std::make_unique<SealedTableWriter>(files_, *cipher);
      } else if (is_table(path)) {
        *file = std::make_unique<TableWriter>(files_, name_of(path));
      } else if (path.find("/MANIFEST-") != std::string::npos) {
        *file = std::make_unique<ManifestWriter>(files_, name_of(path));
      } else {
        *file = std::make_unique<PlainWriter>(files_, name_of(path));
      }
    });
  }

  IOStatus NewDirectory(const std::string&, const IOOptions&,
                        std::unique_ptr<rocksdb::FSDirectory>* directory,
                        IODebugContext*) override {
    return guarded([&] { *directory = std::make_unique<DirectorySyncer>(files_); });
  }

  IOStatus FileExists(const std::string& path, const IOOptions&, IODebugContext*) override {
    if (stand_ins_.contains(name_of(path))) return IOStatus::OK();
    const IOStatus status = guarded([&] { (void)files_->size(name_of(path)); });
    return status.IsPathNotFound() ? IOStatus::NotFound() : status;
  }

  IOStatus GetChildren(const std::string&, const IOOptions&, std::vector<std::string>* names,
                       IODebugContext*) override {
    names->clear();
    return guarded([&] {
      for (DirectoryEntry& entry : files_->list()) {
        if (!stand_ins_.empty() && entry.name.ends_with(".log")) continue;
        names->push_back(std::move(entry.name));
      }
    });
  }

  IOStatus GetFileSize(const std::string& path, const IOOptions&, uint64_t* size,
                       IODebugContext*) override {
    return guarded([&] {
      const std::string* text = in_memory(path);
      *size = text != nullptr ? text->size() : visible_size(*files_, name_of(path));
    });
  }

  IOStatus DeleteFile(const std::string& path, const IOOptions&, IODebugContext*) override {
    if (is_options(path)) return IOStatus::OK();
    return guarded([&] {
      files_->change(
          [name = name_of(path)](const ReplicaFolder& in) { in.member().remove(in.path(name)); });
    });
  }

  IOStatus RenameFile(const std::string& from, const std::string& to, const IOOptions&,
                      IODebugContext*) override {
    if (is_options(from)) return IOStatus::OK();
    return guarded([&] {
      files_->change([a = name_of(from), b = name_of(to)](const ReplicaFolder& in) {
        in.member().rename(in.path(a), in.path(b));
      });
    });
  }

  IOStatus GetAbsolutePath(const std::string& path, const IOOptions&, std::string* absolute,
                           IODebugContext*) override {
    *absolute = path;
    return IOStatus::OK();
  }

  // The replica's directory is made beforehand, and the lock on the member covers it.
  IOStatus CreateDirIfMissing(const std::string&, const IOOptions&, IODebugContext*) override {
    return IOStatus::OK();
  }
  IOStatus LockFile(const std::string&, const IOOptions&, rocksdb::FileLock** lock,
                    IODebugContext*) override {
    *lock = &lock_;
    return IOStatus::OK();
  }
  IOStatus UnlockFile(rocksdb::FileLock*, const IOOptions&, IODebugContext*) override {
    return IOStatus::OK();
  }

  IOStatus CreateDir(const std::string&, const IOOptions&, IODebugContext*) override {
    return IOStatus::NotSupported();
  }
  IOStatus DeleteDir(const std::string&, const IOOptions&, IODebugContext*) override {
    return IOStatus::NotSupported();
  }
  IOStatus GetFileModificationTime(const std::string&, const IOOptions&, uint64_t*,
                                   IODebugContext*) override {
    return IOStatus::NotSupported();
  }
  IOStatus GetTestDirectory(const IOOptions&, std::string*, IODebugContext*) override {
    return IOStatus::NotSupported();
  }
  IOStatus IsDirectory(const std::string&, const IOOptions&, bool*, IODebugContext*) override {
    return IOStatus::NotSupported();
  }

 private:
  [[nodiscard]] const std::string* in_memory(const std::string& path) const {
    if (is_options(path)) return &options_text_;
    const auto found = stand_ins_.find(name_of(path));
    return found == stand_ins_.end() ? nullptr : &found->second;
  }

  Files files_;
  std::map<std::string, std::string> stand_ins_;
  rocksdb::FileLock lock_;
  std::string options_text_;
};

}  // namespace

std::shared_ptr<rocksdb::FileSystem> rocks_file_system(std::shared_ptr<ReplicaFiles> files,
                                                       bool tables_only) {
  return std::make_shared<MemberFileSystem>(std::move(files), tables_only);
}

Error error_from(const rocksdb::Status& status) {
  const std::string text = status.ToString();
  const size_t tag = text.find(kShortageTag);
  if (!status.IsIOError() || tag == std::string::npos || !is_shortage(text[tag + 1])) {
    return {EIO, text};
  }
  return {text[tag + 1], text.substr(tag + 2)};
}

}  // namespace mendfs

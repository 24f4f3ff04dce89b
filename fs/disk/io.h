#pragma once

#include <cstdint>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <vector>

#include "base/bytes.h"
#include "fs/disk/host.h"

// The one interface for all backing I/O, metadata included. Tests wrap or replace it to inject
// errors, delays and power cuts. Every call is thread-safe, may block for ever on a hung disk, and
// throws Error with the errno and the path.

namespace mendfs {

class File {
 public:
  virtual ~File() = default;
  // Returns fewer bytes than asked for only at the end of the file. Never reads ahead.
  virtual size_t read(uint64_t offset, MutableBytes into) = 0;
  // A short cut that never hangs or throws. False unless it filled `into`: then use read().
  virtual bool try_read(uint64_t /*offset*/, MutableBytes /*into*/) { return false; }
  // A hint: has the page cache load these bytes, unless the file bypasses it.
  virtual void prefetch(uint64_t /*offset*/, uint64_t /*length*/) {}
  // A hint, before a new file is written: it should lie in one run, right after the last such file.
  virtual void expect_size(uint64_t /*bytes*/) {}
  // Writes the parts one after another.
  virtual void write(uint64_t offset, std::span<const Bytes> parts) = 0;
  virtual void truncate(uint64_t size) = 0;
  virtual uint64_t size() = 0;
  // A hint: sends what was written on its way, so that the syncs of several files share their
  // seeks.
  virtual void start_sync() {}
  // Makes the contents durable, but not the name.
  virtual void sync() = 0;
};

enum class OpenMode { read, update, create };  // `create` makes the file, or empties it.

// With `direct`, offsets, lengths and addresses are multiples of kBlockBytes, and the page cache is
// bypassed where the filesystem allows it.
enum class Caching { buffered, direct };

struct DirectoryEntry {
  std::string name;
  bool is_directory = false;
};

struct DeviceSpace {
  uint64_t device = 0;  // Equal for directories that share their free space.
  uint64_t total_bytes = 0;
  uint64_t free_bytes = 0;
};

// An open member directory. Names are relative to it, and "." is itself. It follows the directory,
// not the path: what is later mounted or put at that path gets no write.
class Directory {
 public:
  virtual ~Directory() = default;
  virtual std::unique_ptr<File> open(const std::string& name, OpenMode mode, Caching caching) = 0;
  virtual void rename(const std::string& from, const std::string& to) = 0;
  // Removes a file or an empty directory. False if there was none.
  virtual bool remove(const std::string& name) = 0;
  // Makes no parents. False if it was there.
  virtual bool make_directory(const std::string& name) = 0;
  virtual std::vector<DirectoryEntry> list(const std::string& name) = 0;
  // Makes the names in that directory durable.
  virtual void sync(const std::string& name) = 0;
  virtual DeviceSpace space() = 0;
  // Whether the filesystem refuses writes, as it would to that file. Throws EIO if it has been shut
  // down, and ENODEV if its device has gone. Changes nothing, and asks no local device.
  virtual bool is_read_only(const std::string& file) = 0;
  // A lock against other openers, held until this object dies. False if another holds it.
  virtual bool try_lock(bool exclusive) = 0;
  // Equal for two opens of one directory.
  virtual std::string identity() = 0;
  // Closes the directory to all but its owner, who also comes to own every file made in it.
  virtual void make_private() = 0;
  virtual uint32_t owner() = 0;
  // Makes that user the owner, if this process may give files away.
  virtual void give_to(uint32_t /*user*/) {}
  // True if every access to it passes through this kernel, whose locks and caches then cover all.
  virtual bool is_local() = 0;
  // Differs after any change to that file, or to whether it exists. Needs no descriptor and reads
  // no contents. Nothing where that cannot be told.
  virtual std::optional<uint64_t> version(const std::string& name) = 0;
};

class Io {
 public:
  virtual ~Io() = default;
  // Absolute, without symbolic links. A path that does not exist is resolved as far as it does.
  virtual std::string canonical(const std::string& path) = 0;
  virtual std::shared_ptr<Directory> open_directory(const std::string& path) = 0;
  virtual Host host() { return this_host(); }
  virtual bool has_ended(uint32_t pid) { return process_has_ended(pid); }
};

std::shared_ptr<Io> posix_io();

// The cheapest way to see what other processes have written there, and to be seen by them.
inline Caching fresh_caching(Directory& directory) {
  return directory.is_local() ? Caching::buffered : Caching::direct;
}
void write_at(File& file, uint64_t offset, Bytes bytes);
// Removes a file, or a directory with all that it holds. Does nothing if there is none.
void remove_tree(Directory& directory, const std::string& name);

}  // namespace mendfs

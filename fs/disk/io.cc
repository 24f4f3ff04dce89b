#include "fs/disk/io.h"

#include <cerrno>

#include "base/error.h"

namespace mendfs {

void write_at(File& file, uint64_t offset, Bytes bytes) { file.write(offset, {&bytes, 1}); }

void remove_tree(Directory& directory, const std::string& name) {
  std::vector<DirectoryEntry> entries;
  try {
    entries = directory.list(name);
  } catch (const Error& error) {
    if (error.code() != ENOENT && error.code() != ENOTDIR) throw;
  }
  for (const DirectoryEntry& entry : entries) {
    const std::string child = name + "/" + entry.name;
    if (entry.is_directory) {
      remove_tree(directory, child);
    } else {
      directory.remove(child);
    }
  }
  directory.remove(name);
}

}  // namespace mendfs

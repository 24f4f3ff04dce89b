#pragma once

#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "fs/crypt/keys.h"
#include "fs/disk/io.h"

// The files of a replica in an encrypted pool. See docs/format/encryption.md.

namespace mendfs {

// The keys for one file, which is bound to its disk and its name. Thread-safe.
class FileCipher {
 public:
  FileCipher(SharedKeys keys, DiskId disk, std::string_view name);

  [[nodiscard]] const Keys& keys() const { return *keys_; }
  [[nodiscard]] const std::string& place() const { return place_; }
  [[nodiscard]] const std::string& name() const { return name_; }

 private:
  SharedKeys keys_;
  std::string place_;
  std::string name_;
};

// False for the two files that hold nothing but the name of a manifest, and a random id.
bool is_sealed_file(std::string_view name);

// Shows the plain bytes of a table, a log or a manifest, at any offset. A log ends at its first
// damage. Throws EIO for what is not authentic.
std::unique_ptr<File> open_sealed(std::unique_ptr<File> file, const FileCipher& cipher);

// Turns a table into sectors, each of which is written once and can be read alone.
class TableSealer {
 public:
  explicit TableSealer(FileCipher cipher);

  [[nodiscard]] uint64_t offset() const { return sectors_ * kBlockBytes; }
  // Returns the sectors that are complete, which go where offset() was. None can follow the last.
  std::string add(std::string_view plain, bool last);

 private:
  FileCipher cipher_;
  std::string salt_;
  std::string rest_;
  uint64_t sectors_ = 0;
  bool ended_ = false;
};

// Turns each append to a log into a frame, which a power cut keeps whole or not at all.
class LogSealer {
 public:
  explicit LogSealer(FileCipher cipher);

  [[nodiscard]] uint64_t offset() const { return offset_; }
  // The frame goes where offset() was.
  std::string add(std::string_view plain);

 private:
  FileCipher cipher_;
  std::string id_;
  uint64_t offset_ = 0;
  uint64_t plain_bytes_ = 0;
};

// Appends that followed each other.
struct LogStretch {
  uint64_t offset = 0;  // In the plain log.
  std::string bytes;
};
// All that is authentic, in order. Goes on past damage.
std::vector<LogStretch> unseal_log(const FileCipher& cipher, std::string_view log);

}  // namespace mendfs

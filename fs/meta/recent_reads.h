#pragma once

#include <cstdint>
#include <map>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

namespace mendfs {

// A replica's answers to recent lookups and seeks, if they were small. Most operations ask for the
// same few inodes, extents and stripes, and RocksDB is far slower to answer, even from its cache.
class RecentReads {
 public:
  using Value = std::optional<std::string>;
  struct Record {
    std::string key;
    std::string value;
  };

  // Null if it is not known what the key holds.
  [[nodiscard]] const Value* find(std::string_view key) const;
  void keep(std::string_view key, const Value& value);

  // The first record that is not below `from`, if that is known.
  [[nodiscard]] std::optional<Record> find_first(std::string_view from) const;
  void keep_first(std::string_view from, std::string_view key, std::string_view value);

  void clear();

 private:
  static constexpr size_t kMostRecords = 4096;
  static constexpr size_t kMostRecordBytes = 512;

  struct Lookup {
    uint64_t era = 0;
    std::string key;
    Value value;
  };
  struct Seek {
    std::string from;  // No record lies between this and the key.
    std::string value;
  };

  static size_t slot_of(std::string_view key);

  std::vector<Lookup> lookups_{kMostRecords};
  uint64_t era_ = 1;  // Lookups of other eras are void.
  std::map<std::string, Seek, std::less<>> seeks_;
};

}  // namespace mendfs

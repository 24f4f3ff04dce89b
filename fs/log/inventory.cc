#include "fs/log/inventory.h"

#include <algorithm>

#include "fs/meta/disk_tasks.h"

namespace mendfs {
namespace {

std::vector<DirectoryEntry> entries_of(Disk& disk, const std::string& name) {
  return ask_disk(disk, [name](Directory& directory) { return list_if_there(directory, name); });
}

}  // namespace

std::vector<ShardName> list_shards(Disk& disk, StripeId first) {
  // Their names are numbers without leading zeros.
  const auto rank = [](const std::string& path) { return std::pair(path.size(), path); };
  std::vector<ShardName> names;
  for (const DirectoryEntry& group : entries_of(disk, kShardDirectory)) {
    const std::string directory = fmt::format("{}/{}", kShardDirectory, group.name);
    if (!group.is_directory || rank(directory) < rank(ShardName{first}.directory())) continue;
    for (const DirectoryEntry& entry : entries_of(disk, directory)) {
      const auto name = ShardName::parse(entry.name);
      if (name && name->stripe >= first && name->path() == directory + "/" + entry.name) {
        names.push_back(*name);
      }
    }
  }
  std::ranges::sort(names);
  return names;
}

std::optional<FoundShard> examine_shard(Disk& disk, const Members& members, ShardName name) {
  const PoolId pool = members.pool_id();
  const SharedKeys& keys = members.keys();
  try {
    return ask_disk(disk, [=](Directory& directory) -> std::optional<FoundShard> {
      const auto file = directory.open(name.path(), OpenMode::read, Caching::direct);
      const std::string bytes = read_range(*file, 0, kShardHeaderBytes);
      FoundShard found =
          keys ? unseal_shard_header(*keys, bytes) : FoundShard{decode_shard_header(bytes)};
      const ShardHeader& header = found.header;
      const uint64_t body = uint64_t{header.rows} * header.cell_bytes;
      if (header.pool != pool || ShardName{header.stripe, header.shard} != name ||
          body > UINT32_MAX) {
        return std::nullopt;
      }
      if (!keys)
        found.digest = checksum(as_bytes(read_range(*file, 0, shard_head_bytes(body, false))));
      return found;
    });
  } catch (const Error& error) {
    rethrow_shortage(error);
    return std::nullopt;
  }
}

bool file_exists(Directory& directory, const std::string& path) {
  try {
    directory.open(path, OpenMode::read, Caching::buffered);
    return true;
  } catch (const Error& error) {
    return error.code() != ENOENT;
  }
}

}  // namespace mendfs

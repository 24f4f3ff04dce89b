#include "fs/meta/disk_tasks.h"

#include <algorithm>

namespace mendfs {

Disks online_disks(const Members& members) {
  Disks disks;
  for (const MemberStatus& status : members.list()) {
    if (auto disk = members.disk(status.member.id)) disks.push_back(std::move(disk));
  }
  return disks;
}

Disks active_disks(const Members& members) {
  Disks disks;
  for (const MemberStatus& status : members.list()) {
    auto disk = members.disk(status.member.id);
    if (disk && (status.takes_shards() || status.is_fit_ssd())) disks.push_back(std::move(disk));
  }
  return disks;
}

Disks shard_disks(const Members& members) {
  Disks disks = active_disks(members);
  std::erase_if(disks, [](const auto& disk) { return disk->is_ssd(); });
  return disks;
}

std::optional<Error> run_on_each(Disks& disks, const std::function<void(Directory&)>& task) {
  std::vector<Ticket> tickets;
  for (const auto& disk : disks) tickets.push_back(disk->submit(Priority::foreground, task));
  std::optional<Error> failure;
  for (size_t i = 0; i < tickets.size(); ++i) {
    try {
      tickets[i].wait();
    } catch (const Error& error) {
      if (!failure || is_shortage(error.code())) failure = error;
      disks[i].reset();
    }
  }
  std::erase(disks, nullptr);
  if (failure) rethrow_shortage(*failure);
  return failure;
}

std::string read_range(File& file, uint64_t offset, uint64_t length) {
  if (length == 0) return {};
  const uint64_t skipped = offset % kBlockBytes;
  const Buffer buffer(round_up(skipped + length, kBlockBytes));
  const uint64_t got = file.read(offset - skipped, buffer.span());
  return std::string(as_text(buffer.span().first(got)).substr(std::min(got, skipped), length));
}

std::optional<std::string> read_small_file(Directory& directory, const std::string& name,
                                           uint64_t most_bytes, Caching caching) {
  try {
    const auto file = directory.open(name, OpenMode::read, caching);
    return read_range(*file, 0, std::min(file->size(), most_bytes));
  } catch (const Error& error) {
    if (error.code() != ENOENT) throw;
    return std::nullopt;
  }
}

std::vector<DirectoryEntry> list_if_there(Directory& directory, const std::string& name) {
  try {
    return directory.list(name);
  } catch (const Error& error) {
    if (error.code() != ENOENT) throw;
    return {};
  }
}

}  // namespace mendfs

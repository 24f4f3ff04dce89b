#include "fs/meta/remains.h"

#include <algorithm>

#include "base/log.h"

namespace mendfs {
namespace {

constexpr uint64_t kLogReadBytes = kMiB;
constexpr uint64_t kMostLogBytes = kGiB;

// A sector that cannot be read comes as zeros.
std::string read_around_errors(File& file, uint64_t offset, uint64_t length) {
  try {
    return read_range(file, offset, length);
  } catch (const Error& error) {
    rethrow_shortage(error);
  }
  std::string bytes(length, 0);
  for (uint64_t at = 0; length > kBlockBytes && at < length; at += kBlockBytes) {
    const std::string block = read_around_errors(file, offset + at, kBlockBytes);
    bytes.replace(at, block.size(), block);
  }
  return bytes;
}

std::string read_log(Disk& disk, const std::string& path) {
  std::string log;
  while (log.size() % kLogReadBytes == 0 && log.size() < kMostLogBytes) {
    const std::string part = ask_disk(disk, [path, offset = log.size()](Directory& member) {
      const auto file = member.open(path, OpenMode::read, Caching::direct);
      return offset < file->size() ? read_around_errors(*file, offset, kLogReadBytes) : "";
    });
    if (part.empty()) break;
    log += part;
  }
  return log;
}

// Whatever cannot be read is simply not among the remains.
void try_to(const std::function<void()>& read) {
  try {
    read();
  } catch (const Error& error) {
    rethrow_shortage(error);
    log_info("{}", error.what());
  }
}

}  // namespace

std::vector<std::string> replica_folders(Directory& member) {
  std::vector<std::string> names;
  for (DirectoryEntry& entry : member.list(".")) {
    if (is_replica_directory(entry.name) && !entry.name.starts_with(kKeptFolderPrefix)) {
      names.push_back(std::move(entry.name));
    }
  }
  std::ranges::sort(names);
  return names;
}

uint64_t Remains::likely_commit(const Tables& tables) const {
  // Anybody can put a mark beside older tables.
  if (tables.commit != 0 || members_.keys()) return tables.commit;
  const Predecessors& logged =
      logs_.at({tables.replica->disk().id(), tables.replica->files().folder()});
  return logged.empty() && !journal_.has(tables.mark) ? tables.mark : 0;
}

void Remains::take_logs(DiskId id) {
  if (const auto disk = members_.disk(id)) take_logs(*disk, kReplicaDirectory);
}

const Remains::Predecessors& Remains::take_logs(Disk& disk, const std::string& folder) {
  const auto [entry, fresh] = logs_.try_emplace({disk.id(), folder});
  Predecessors& previous = entry->second;
  if (!fresh) return previous;
  try_to([&] {
    const auto logs = [folder](Directory& member) { return ReplicaFolder(member, folder).logs(); };
    for (const std::string& name : ask_disk(disk, logs)) {
      try_to([&] {
        const std::string log = read_log(disk, fmt::format("{}/{}", folder, name));
        if (!members_.keys()) return previous.merge(journal_.add_log(log));
        for (const auto& [offset, bytes] : unseal_log({members_.keys(), disk.id(), name}, log)) {
          previous.merge(journal_.add_records(offset, bytes));
        }
      });
    }
  });
  return previous;
}

void Remains::take_all(DiskId id) {
  const auto disk = members_.disk(id);
  if (!disk) return;
  try_to([&] {
    for (const std::string& folder : ask_disk(*disk, replica_folders)) {
      try_to([&] { take_tables(disk, folder); });
    }
  });
}

void Remains::take_tables(const std::shared_ptr<Disk>& disk, const std::string& folder) {
  const Predecessors& previous = take_logs(*disk, folder);
  ReplicaOptions options = options_(disk->id());
  options.mode = ReplicaOptions::Mode::tables;
  options.folder = folder;
  Tables found{.replica = std::make_shared<Replica>(disk, options)};
  found.commit = found.replica->number();
  const auto next = previous.find(found.replica->next_sequence());
  if (found.commit == 0 && next != previous.end()) found.commit = next->second;
  found.mark =
      found.replica->files()
          .ask([pool = options.pool](const ReplicaFolder& in) { return in.read_mark(pool); })
          .number;
  tables_.push_back(std::move(found));
}

}  // namespace mendfs

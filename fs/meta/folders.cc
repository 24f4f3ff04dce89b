// The only code that renames or removes a replica's folder. One is removed only after a replica
// that the labels name has been read in full, since until then it may hold a record's last copy.

#include <algorithm>

#include "base/log.h"
#include "fs/meta/keys.h"
#include "fs/meta/meta_state.h"
#include "fs/meta/remains.h"

namespace mendfs {
namespace {

std::string unused_name(Directory& member, std::string_view prefix) {
  const std::vector<DirectoryEntry> entries = member.list(".");
  for (int number = 1;; ++number) {
    std::string name = fmt::format("{}.{}", prefix, number);
    if (std::ranges::count(entries, name, &DirectoryEntry::name) == 0) return name;
  }
}

void rename_durably(Directory& member, const std::string& from, const std::string& to) {
  member.rename(from, to);
  member.sync(".");
}

// Whether a salvage has given up that commit.
bool was_abandoned(const View& view, uint64_t commit) {
  bool abandoned = false;
  view.scan(key_in(Table::abandoned).take(), {}, [&](auto key, auto value) {
    abandoned = Decoder(value, "salvage record").u64() <= commit &&
                commit < Decoder(key.substr(1), "salvage record").u64();
    return !abandoned;
  });
  return abandoned;
}

}  // namespace

std::string unused_replica_folder(Directory& member) {
  const std::vector<DirectoryEntry> entries = member.list(".");
  if (std::ranges::none_of(entries, [](const auto& e) { return is_label_file(e.name, false); })) {
    fail(ENOENT, "its label is gone");
  }
  return unused_name(member, kReplicaDirectory);
}

void remove_folder(Disk& disk, const std::string& name) {
  try {
    disk.submit(Priority::foreground, [name](Directory& d) { remove_tree(d, name); }).wait();
  } catch (const Error& error) {
    log_info("{}", error.what());
  }
}

// Sets aside the replica that has the clone's place.
void MetaStore::State::put_in_place(Replica& clone) {
  Disk& disk = clone.disk();
  Replicas displaced = all_replicas();
  displaced.insert(displaced.end(), fallback->replicas().begin(), fallback->replicas().end());
  std::erase_if(displaced, [&](const auto& replica) {
    return replica->disk().id() != disk.id() || replica->files().folder() != kReplicaDirectory;
  });
  for (const auto& replica : displaced) {
    replica->condemn(replica->failure());
    replica->retire();
  }
  const std::string aside = ask_disk(disk, [](Directory& member) {
    std::string name = unused_name(member, kReplicaDirectory);
    if (std::ranges::count(replica_folders(member), kReplicaDirectory) > 0) {
      rename_durably(member, kReplicaDirectory, name);
    }
    return name;
  });
  for (const auto& replica : displaced) replica->files().follow(aside);
  clone.files().move_to(kReplicaDirectory);
}

void MetaStore::State::sweep(MetaStore& store) {
  const bool surplus = replicas_that(&Replica::sound).size() > replicas_to_keep();
  if ((members.generation() == swept_generation && !surplus) || !members.settled()) return;
  if (surplus && !prove()) return;
  drop_all_but(replicas_to_keep());

  const uint64_t generation = members.generation();
  const std::vector<DiskId> named = members.replica_set().disks;
  const PoolId pool = members.pool_id();
  for (const auto& disk : online_disks(members)) {
    if (disk->read_only()) continue;
    try {
      for (const std::string& name : ask_disk(*disk, replica_folders)) {
        if (name == kReplicaDirectory && std::ranges::binary_search(named, disk->id())) continue;
        if (!prove()) return;
        const CommitId mark = ask_disk(
            *disk, [=](Directory& member) { return ReplicaFolder(member, name).read_mark(pool); });
        const bool unknown = mark.number == 0 && salvage == Salvage::done;
        if (!unknown && !was_abandoned(View(store), mark.number)) {
          remove_folder(*disk, name);
          continue;
        }
        const std::string kept = ask_disk(*disk, [name](Directory& member) {
          std::string to = unused_name(member, kKeptFolderPrefix);
          rename_durably(member, name, to);
          return to;
        });
        log_warning("{}/{} may hold metadata that was given up. Delete it once nothing is missed",
                    disk->path(), kept);
      }
    } catch (const Error& error) {
      rethrow_shortage(error);
      log_info("{}", error.what());
    }
  }
  swept_generation = generation;
}

}  // namespace mendfs

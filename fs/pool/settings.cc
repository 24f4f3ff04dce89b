#include "fs/pool/settings.h"

#include <algorithm>
#include <cerrno>
#include <optional>

#include "base/error.h"
#include "base/log.h"
#include "fs/meta/keys.h"
#include "fs/pool/compress.h"
#include "fs/tree/history/advice.h"

namespace mendfs {
namespace {

struct Setting {
  std::string_view name;
  std::string_view otherwise;
  // Returns the value in its usual spelling, or throws EINVAL.
  std::string (*check)(std::string_view value) = nullptr;
  // Optional. Runs before a new value is stored, as the feature that it needs must be. May return a
  // sentence for the user.
  std::optional<std::string> (*prepare)(Pool::Parts& pool, std::string_view value) = nullptr;
  // Optional. Runs once a new value is stored, and when the pool starts writing.
  void (*apply)(Pool::Parts& pool, std::string_view value) = nullptr;
};

std::string check_schedule(std::string_view value) {
  return format_retention(parse_retention(value));
}

// Now, so that the user is told, and so that no snapshot has to wake the disks for their labels.
std::optional<std::string> prepare_schedule(Pool::Parts& pool, std::string_view value) {
  if (parse_retention(value).empty()) return std::nullopt;
  Snapshots& snapshots = pool.tree.snapshots();
  std::string note = snapshots.enable() ? kOlderReleasesRefuse : "";
  if (snapshots.are_hidden()) (note += note.empty() ? "" : " ") += kSnapshotsAreHidden;
  return note.empty() ? std::nullopt : std::optional(note);
}

void apply_schedule(Pool::Parts& pool, std::string_view value) {
  pool.schedule.set(parse_retention(value));
}

const std::vector<Setting>& known_settings() {
  static const std::vector<Setting> table = {
      {"compress", "off", check_compression, prepare_compression, apply_compression},
      {"snapshots", "off", check_schedule, prepare_schedule, apply_schedule},
  };
  return table;
}

const Setting& setting_named(std::string_view name) {
  std::string names;
  for (const Setting& setting : known_settings()) {
    if (setting.name == name) return setting;
    (names += names.empty() ? "" : ", ") += setting.name;
  }
  fail(EINVAL, "there is no setting '{}'. The settings are: {}", name, names);
}

std::string setting_key(std::string_view name) {
  return key_in(Table::setting).bytes("set/").bytes(name).take();
}

}  // namespace

std::string setting_of(MetaStore& meta, std::string_view name) {
  const Setting& setting = setting_named(name);
  const std::optional<std::string> stored = View(meta).get(setting_key(name));
  try {
    if (stored) return setting.check(*stored);
  } catch (const Error& error) {
    log_info("the setting {} is taken to be {}: {}", name, setting.otherwise, error.what());
  }
  return std::string(setting.otherwise);
}

Settings all_settings(MetaStore& meta) {
  Settings all;
  for (const Setting& setting : known_settings()) {
    all.emplace_back(setting.name, setting_of(meta, setting.name));
  }
  return all;
}

Settings checked_settings(const Settings& given) {
  Settings checked;
  for (const auto& [name, value] : given) {
    if (std::ranges::count(checked, name, &Settings::value_type::first) > 0) {
      fail(EINVAL, "{} is given twice", name);
    }
    checked.emplace_back(name, setting_named(name).check(value));
  }
  return checked;
}

std::vector<std::string> change_settings(Pool::Parts& pool, const Settings& given) {
  const Settings checked = checked_settings(given);
  const MutexLock lock(pool.reshaping);
  pool.start_writing();
  std::vector<std::string> notes;
  for (const auto& [name, value] : checked) {
    const auto prepare = setting_named(name).prepare;
    if (prepare == nullptr) continue;
    if (auto note = prepare(pool, value)) notes.push_back(std::move(*note));
  }
  {
    Txn txn(*pool.meta);
    for (const auto& [name, value] : checked) txn.put(setting_key(name), value);
  }
  // Should the commit fail, the next one stores them.
  for (const auto& [name, value] : checked) {
    if (const auto apply = setting_named(name).apply) apply(pool, value);
  }
  pool.store.log().sync();
  return notes;
}

void apply_settings(Pool::Parts& pool) {
  for (const Setting& setting : known_settings()) {
    if (setting.apply != nullptr) setting.apply(pool, setting_of(*pool.meta, setting.name));
  }
}

}  // namespace mendfs

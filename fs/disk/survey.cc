#include "fs/disk/survey.h"

#include <algorithm>
#include <cerrno>
#include <thread>

#include "base/error.h"
#include "fs/disk/running_time.h"
#include "fs/disk/shortage.h"

namespace mendfs {
namespace {

void examine(Sighting& seen, Io& io, const SharedKeys& keys, Claim claim,
             std::optional<uint64_t> known) {
  seen.path = io.canonical(seen.path);
  std::shared_ptr<Directory> directory = io.open_directory(seen.path);
  seen.identity = directory->identity();
  // The lock comes first, so that the label cannot change after it was read.
  if (claim != Claim::none && !directory->try_lock(claim == Claim::exclusive)) {
    fail(EBUSY, "it is in use");
  }
  seen.owner = directory->owner();
  seen.space = directory->space();
  if (claim != Claim::none) seen.read_only = is_read_only_member(*directory);
  seen.version = member_version(*directory);
  seen.unchanged = known && seen.version == known;
  if (seen.unchanged) {
    seen.directory = std::move(directory);
    return;
  }
  seen.entries = directory->list(".");
  std::erase_if(seen.entries, [](const auto& entry) { return entry.name == "lost+found"; });
  if (claim != Claim::none) seen.note = read_note(*directory);
  seen.copies = read_label(*directory, keys);
  seen.directory = std::move(directory);
  if (seen.label()) return;
  if (seen.entries.empty()) {
    seen.problem = "the directory is empty";
  } else {
    seen.problem = seen.copies.damaged > 0 ? "its label is damaged" : "it has no label";
  }
}

std::shared_ptr<Sighting> look_at(const std::string& path, Io& io, const SharedKeys& keys,
                                  Claim claim, std::optional<uint64_t> known) {
  auto seen = std::make_shared<Sighting>();
  seen->path = path;
  try {
    outlast_shortage([&] { examine(*seen, io, keys, claim, known); });
  } catch (const Error& error) {
    seen->error = error.code();
    seen->problem = error.code() == ENOENT ? "there is no such directory" : error.what();
  }
  return seen;
}

Sighting take(std::future<std::shared_ptr<Sighting>>& result) {
  try {
    return std::move(*result.get());
  } catch (const std::exception&) {
    rethrow_as_error(std::current_exception());
  }
}

}  // namespace

bool Sighting::has(std::string_view name) const {
  return std::ranges::find(entries, name, &DirectoryEntry::name) != entries.end();
}

Survey::Survey(const std::string& path, Claim claim, const MembersOptions& options,
               std::optional<uint64_t> known)
    : path_(path), claim_(claim), deadline_(running_time() + options.disk.deadline) {
  std::packaged_task task(
      [=, io = options.io, keys = options.keys] { return look_at(path, *io, keys, claim, known); });
  result_ = task.get_future();
  if (options.disk.run_inline) {
    task();
    return;
  }
  try {
    std::thread(std::move(task)).detach();
  } catch (const std::exception&) {
    std::promise<std::shared_ptr<Sighting>> failure;
    failure.set_exception(std::current_exception());
    result_ = failure.get_future();
  }
}

bool Survey::ends_by(Time time) const {
  while (result_.wait_for(time - running_time()) != std::future_status::ready) {
    if (running_time() >= time) return false;
  }
  return true;
}

bool Survey::ready_by(Time time) const {
  return ends_by(std::min(time, deadline_)) || time >= deadline_;
}

bool Survey::spent() const {
  if (!result_.valid()) return true;
  return given_up_ && result_.wait_for(std::chrono::seconds(0)) == std::future_status::ready;
}

Sighting Survey::finish() {
  if (!ends_by(deadline_)) {
    given_up_ = true;
    return {.path = path_, .error = ETIMEDOUT, .problem = "it does not answer"};
  }
  try {
    return take(result_);
  } catch (const Error& error) {
    return {.path = path_, .error = error.code(), .problem = error.what()};
  }
}

std::vector<Sighting> survey_all(const std::vector<std::string>& paths, Claim claim,
                                 const MembersOptions& options) {
  std::vector<Survey> surveys;
  surveys.reserve(paths.size());
  for (const std::string& path : paths) surveys.emplace_back(path, claim, options);
  std::vector<Sighting> sightings;
  sightings.reserve(paths.size());
  for (Survey& survey : surveys) sightings.push_back(survey.finish());
  for (const Sighting& seen : sightings) {
    if (is_shortage(seen.error)) fail(seen.error, "cannot examine {}: {}", seen.path, seen.problem);
  }
  return sightings;
}

}  // namespace mendfs

#include "fs/disk/label.h"

#include <algorithm>
#include <array>
#include <cstring>
#include <iterator>

#include "base/wire.h"

namespace mendfs {
namespace {

constexpr std::string_view kMagic = "mendfsLB";
constexpr size_t kChecksumBytes = 8;
constexpr uint64_t kMostLabelBytes = 8 * kMiB;
constexpr uint8_t kOverdueRole = 3;
constexpr uint8_t kSsdRole = 4;
constexpr uint8_t kLeavingSsdRole = 5;
constexpr size_t kMostStamps = 16;
// Leaves room to count on without overflow.
constexpr uint64_t kMostEpoch = UINT64_MAX / 2;
constexpr std::array<const char*, 2> kCopies = {kFirstLabelFile, "label.1"};

std::string draft_of(const char* copy) { return std::string(copy) + ".new"; }
std::string early_draft_of(const char* copy) { return std::string(copy) + ".next"; }

void encode(Encoder& out, const Stamp& stamp) { out.u64(stamp.epoch).u64(stamp.token); }

Stamp decode_stamp(Decoder& in) {
  const Stamp stamp{in.u64(), in.u64()};
  in.expect(stamp.epoch <= kMostEpoch);
  return stamp;
}

uint8_t encode_role(const Member& member) {
  if (member.ssd) return member.role == Role::leaving ? kLeavingSsdRole : kSsdRole;
  return member.departure == Departure::overdue ? kOverdueRole : raw(member.role);
}

void decode_role(uint64_t role, Member& member) {
  member.ssd = role >= kSsdRole;
  member.departure = role == kOverdueRole ? Departure::overdue : Departure::asked;
  if (role < kOverdueRole) {
    member.role = static_cast<Role>(role);
  } else {
    member.role = role == kSsdRole ? Role::active : Role::leaving;
  }
}

void encode(Encoder& out, const RosterEntry& entry) {
  out.u32(raw(entry.member.id)).u64(entry.token).u8(encode_role(entry.member));
  out.u32(raw(entry.member.successor)).u8(entry.path_trusted ? 1 : 0).string(entry.member.path);
  out.varint(entry.may_hold.size());
  for (const Stamp& stamp : entry.may_hold) encode(out, stamp);
}

RosterEntry decode_entry(Decoder& in) {
  RosterEntry entry;
  entry.member.id = DiskId{in.u32()};
  entry.token = in.u64();
  decode_role(in.varint(kLeavingSsdRole), entry.member);
  entry.member.successor = DiskId{in.u32()};
  entry.path_trusted = in.varint(1) != 0;
  entry.member.path = in.string();
  entry.may_hold.resize(in.varint(kMostStamps));
  for (Stamp& stamp : entry.may_hold) stamp = decode_stamp(in);
  return entry;
}

void decode_members(Decoder& in, Roster& roster) {
  roster.next_disk = in.u32();
  DiskId previous{};
  for (size_t left = in.varint(kMostMembers); left > 0; --left) {
    const DiskId id = roster.entries.emplace_back(decode_entry(in)).member.id;
    in.expect(id > previous && raw(id) < roster.next_disk);
    in.expect(!roster.entries.back().member.ssd || (roster.read_features & kSsdFeature) != 0);
    previous = id;
  }
}

void decode_replicas(Decoder& in, Roster& roster) {
  roster.replicas.wanted = static_cast<uint32_t>(in.varint(kMostMembers));
  roster.replicas.commit = in.u64();
  roster.replicas.disks.resize(in.varint(roster.entries.size()));
  DiskId previous{};
  for (DiskId& id : roster.replicas.disks) {
    id = DiskId{in.u32()};
    in.expect(id > previous && roster.find(id) != nullptr);
    previous = id;
  }
}

void decode_key_slots(Decoder& in, Roster& roster) {
  uint32_t previous = 0;
  for (size_t left = in.varint(kMostKeySlots); left > 0; --left) {
    const uint32_t id = roster.key_slots.emplace_back(decode_key_slot(in)).id;
    in.expect(id > std::exchange(previous, id));
  }
}

// Nothing if the copy is malformed.
std::optional<Label> read_copy(Directory& directory, const std::string& name, Caching caching,
                               const SharedKeys& keys) {
  const auto file = directory.open(name, OpenMode::read, caching);
  const uint64_t size = file->size();
  if (size == 0 || size > kMostLabelBytes) return std::nullopt;
  const Buffer buffer(round_up(size, kBlockBytes));
  const size_t got = file->read(0, buffer.span());
  try {
    return decode_label(as_text(buffer.span().first(got)), keys);
  } catch (const Error& error) {
    if (error.code() == ENOTSUP) throw;
    return std::nullopt;
  }
}

void write_synced(Directory& directory, const std::string& name, OpenMode mode, Bytes bytes) {
  const auto file = directory.open(name, mode, Caching::buffered);
  if (!bytes.empty()) write_at(*file, 0, bytes);
  if (file->size() > bytes.size()) file->truncate(bytes.size());
  file->sync();
}

// A full disk must stay a member. One copy is whole while the other is overwritten.
void overwrite_copies(Directory& directory, Bytes bytes, const SharedKeys& keys) {
  auto order = kCopies;
  if (!read_copy(directory, order[1], Caching::direct, keys)) std::swap(order[0], order[1]);
  for (const char* name : order) {
    try {
      write_synced(directory, name, OpenMode::update, bytes);
    } catch (const Error& error) {
      if (!is_full(error)) throw;
      // A filesystem that copies on write has to get the old blocks back first.
      write_synced(directory, name, OpenMode::create, {});
      write_synced(directory, name, OpenMode::update, bytes);
    }
  }
}

// A label's stamp is random, so only this process can have drafted these bytes, and synced them.
bool has_early_drafts(Directory& directory, std::string_view text, const SharedKeys& keys) {
  return std::ranges::all_of(kCopies, [&](const char* name) {
    try {
      const auto label = read_copy(directory, early_draft_of(name), Caching::buffered, keys);
      return label && encode_label(*label) == text;
    } catch (const Error& error) {
      if (is_shortage(error.code())) throw;
      return false;
    }
  });
}

}  // namespace

bool RosterEntry::is_newer_than(const Stamp& held) const {
  return std::ranges::all_of(may_hold,
                             [&](const Stamp& stamp) { return held.epoch < stamp.epoch; });
}

void RosterEntry::allow(const Stamp& stamp) {
  if (std::ranges::find(may_hold, stamp) != may_hold.end()) return;
  if (may_hold.size() == kMostStamps) may_hold.erase(may_hold.begin() + 1);
  may_hold.push_back(stamp);
}

void RosterEntry::learn_from(const RosterEntry& other) {
  if (other.token != token || may_hold.empty()) return;
  for (const Stamp& stamp : other.may_hold) {
    if (stamp.epoch > may_hold.front().epoch) allow(stamp);
  }
}

const RosterEntry* Roster::find(DiskId id) const {
  const auto found =
      std::ranges::find(entries, id, [](const RosterEntry& entry) { return entry.member.id; });
  return found == entries.end() ? nullptr : &*found;
}

RosterEntry* Roster::find(DiskId id) {
  return const_cast<RosterEntry*>(std::as_const(*this).find(id));
}

bool Label::supersedes(const Label& other) const {
  return std::pair(roster.settled.epoch, roster.stamp.epoch) >
         std::pair(other.roster.settled.epoch, other.roster.stamp.epoch);
}

Standing standing_of(const Label& label, const Roster& roster) {
  const Stamp& held = label.roster.settled;
  const RosterEntry* entry = roster.find(label.disk);
  if (entry == nullptr || entry->token != label.self().token) {
    const bool earlier = held == roster.settled || held.epoch < roster.settled.epoch;
    return earlier ? Standing::former : Standing::diverged;
  }
  const bool known = std::ranges::find(entry->may_hold, held) != entry->may_hold.end();
  return known || entry->is_newer_than(held) ? Standing::member : Standing::diverged;
}

bool is_older_copy(const Label& label, const Roster& roster) {
  const RosterEntry* entry = roster.find(label.disk);
  if (entry == nullptr) return false;
  // A change is settled only once all disks that take part in it have its stamp.
  const bool took_part = std::ranges::count(entry->may_hold, roster.settled) > 0;
  return entry->is_newer_than(label.roster.settled) ||
         (took_part && label.roster.stamp.epoch < roster.settled.epoch);
}

std::string encode_label(const Label& label) {
  const Roster& roster = label.roster;
  Encoder out;
  out.bytes(kMagic).u32(kFormatVersion).u64(roster.read_features);
  out.u32(roster.write_features).u32(roster.optional_features);
  out.bytes(as_text(roster.pool)).u32(raw(label.disk));
  encode(out, roster.stamp);
  encode(out, roster.settled);
  out.u32(roster.next_disk).varint(roster.entries.size());
  for (const RosterEntry& entry : roster.entries) encode(out, entry);
  out.varint(roster.replicas.wanted).u64(roster.replicas.commit);
  out.varint(roster.replicas.disks.size());
  for (const DiskId id : roster.replicas.disks) out.u32(raw(id));
  if (roster.encrypted()) {
    out.varint(roster.key_slots.size());
    for (const KeySlot& slot : roster.key_slots) encode_key_slot(out, slot);
  }

  std::string bytes = out.take();
  const size_t end_bytes = kChecksumBytes + (roster.encrypted() ? kMacBytes : 0);
  bytes.resize(round_up(bytes.size() + end_bytes, kBlockBytes) - end_bytes);
  if (roster.encrypted()) {
    bytes += roster.keys ? roster.keys->mac(KeyUse::label, bytes) : std::string(kMacBytes, 0);
  }
  return with_checksum(std::move(bytes));
}

Label decode_label(std::string_view bytes, const SharedKeys& keys) {
  const std::string_view body = without_checksum(bytes, "label");
  Decoder in(body, "label");
  in.expect(in.bytes(kMagic.size()) == kMagic);
  const uint32_t version = in.u32();
  if (version > kFormatVersion) {
    fail(ENOTSUP, "its format version is {}, and this mendfs knows only {}: use a newer mendfs",
         version, kFormatVersion);
  }
  in.expect(version == kFormatVersion);
  Label label;
  Roster& roster = label.roster;
  roster.read_features = in.u64();
  if (const uint64_t unknown = roster.read_features & ~kKnownReadFeatures; unknown != 0) {
    fail(ENOTSUP, "it requires features that this mendfs lacks ({:#x}): use a newer mendfs",
         unknown);
  }
  roster.write_features = in.u32();
  // Dropping a bit tells a later release that its feature was not kept up.
  roster.optional_features = in.u32() & kKnownOptionalFeatures;
  std::memcpy(roster.pool.data(), in.bytes(roster.pool.size()).data(), roster.pool.size());
  label.disk = DiskId{in.u32()};
  roster.stamp = decode_stamp(in);
  roster.settled = decode_stamp(in);
  decode_members(in, roster);
  decode_replicas(in, roster);
  in.expect(roster.settled.epoch <= roster.stamp.epoch && roster.find(label.disk) != nullptr);
  if (roster.encrypted()) decode_key_slots(in, roster);
  if (keys && keys->pool() == roster.pool) {
    const size_t covered = body.size() - kMacBytes;
    in.expect(keys->has_mac(KeyUse::label, body.substr(0, covered), body.substr(covered)));
    roster.keys = keys;
  }
  return label;
}

std::optional<Label> read_first_label(Directory& directory, Caching caching) {
  try {
    return read_copy(directory, kFirstLabelFile, caching, nullptr);
  } catch (const Error& error) {
    if (error.code() == ENOTSUP || is_shortage(error.code())) throw;
    return std::nullopt;
  }
}

LabelCopies read_label(Directory& directory, const SharedKeys& keys, Caching caching) {
  LabelCopies copies;
  std::exception_ptr unreadable;
  for (const char* name : kCopies) {
    try {
      std::optional<Label> label = read_copy(directory, name, caching, keys);
      if (label) std::ranges::copy(label->roster.key_slots, std::back_inserter(copies.key_slots));
      if (!label) {
        ++copies.damaged;
      } else if (!copies.label || label->supersedes(*copies.label)) {
        copies.label = std::move(label);
      }
    } catch (const Error& error) {
      if (error.code() == ENOTSUP || is_shortage(error.code())) throw;
      if (error.code() == ENOENT) {
        ++copies.missing;
      } else {
        ++copies.damaged;
        unreadable = std::current_exception();
      }
    }
  }
  if (!copies.label && unreadable) std::rethrow_exception(unreadable);
  return copies;
}

std::optional<uint64_t> member_version(Directory& directory) {
  Encoder versions;
  for (const char* name : {kCopies[0], kCopies[1], kShardDirectory}) {
    const std::optional<uint64_t> version = directory.version(name);
    if (!version) return std::nullopt;
    versions.u64(*version);
  }
  return checksum(as_bytes(versions.take()));
}

bool is_read_only_member(Directory& directory) {
  try {
    return directory.is_read_only(kCopies[0]);
  } catch (const Error& error) {
    if (error.code() != EIO) throw;
    return directory.is_read_only(kCopies[1]);  // The fault may be that one file's.
  }
}

void write_label(Directory& directory, const Label& label, const std::optional<Label>& following) {
  require(label.roster.encrypted() == (label.roster.keys != nullptr));
  const std::string text = encode_label(label);
  const Bytes bytes = as_bytes(text);
  try {
    const bool drafted = !following && has_early_drafts(directory, text, label.roster.keys);
    std::vector<std::unique_ptr<File>> drafts;
    const auto draft = [&](const std::string& name, Bytes contents) {
      drafts.push_back(directory.open(name, OpenMode::create, Caching::buffered));
      write_at(*drafts.back(), 0, contents);
      drafts.back()->start_sync();
    };
    for (const char* name : kCopies) {
      if (!drafted) draft(draft_of(name), bytes);
      if (following) draft(early_draft_of(name), as_bytes(encode_label(*following)));
    }
    for (auto& file : drafts) std::exchange(file, nullptr)->sync();
    for (const char* name : kCopies)
      directory.rename(drafted ? early_draft_of(name) : draft_of(name), name);
    directory.sync(".");
  } catch (const Error& error) {
    if (!is_full(error)) throw;
    for (const char* name : kCopies) {
      directory.remove(draft_of(name));
      directory.remove(early_draft_of(name));
    }
    if (following) return write_label(directory, label);
    if (read_label(directory).missing > 0) throw;
    overwrite_copies(directory, bytes, label.roster.keys);
    directory.sync(".");
  }
}

void remove_label(Directory& directory) {
  for (const char* name : kCopies) {
    directory.remove(draft_of(name));
    directory.remove(early_draft_of(name));
    directory.remove(name);
  }
}

bool is_label_file(std::string_view name, bool drafts) {
  return std::ranges::any_of(kCopies, [&](const char* copy) {
    return name == copy || (drafts && (name == draft_of(copy) || name == early_draft_of(copy)));
  });
}

}  // namespace mendfs

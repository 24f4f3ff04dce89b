#include "fs/tree/records.h"

#include <algorithm>

#include "fs/tree/history/versions.h"
#include "fs/tree/runs.h"

namespace mendfs {
namespace {

constexpr uint32_t kNanosecondsPerSecond = 1'000'000'000;
constexpr int kTypeShift = 12;
constexpr uint8_t kTrimming = 1;
constexpr uint8_t kHasFlags = 2;
constexpr uint8_t kHasBirth = 1;
constexpr uint8_t kHasRun = 2;

Decoder key_decoder(std::string_view key, const char* what) {
  Decoder in(key, what);
  in.u8();
  return in;
}

uint32_t varint32(Decoder& in) { return static_cast<uint32_t>(in.varint(UINT32_MAX)); }

uint32_t generation_of(Timestamp birth) {
  return static_cast<uint32_t>(birth.seconds) * kNanosecondsPerSecond + birth.nanoseconds;
}

// The root has generation 0, and so has an inode that a repair made up.
bool atime_is_birth(const Inode& inode) {
  return inode.generation != 0 && inode.generation == generation_of(inode.atime);
}

void save_birth(Txn& txn, InodeId id, Timestamp birth) {
  Encoder out;
  encode_time(out, birth);
  change_record(txn, key_of(Table::birth, id), out.take());
}

Encoder encode_child(const Entry& entry) {
  Encoder out;
  out.varint(raw(entry.id)).u8(static_cast<uint8_t>(entry.type >> kTypeShift));
  return out;
}

void decode_child(Decoder& in, Entry& entry) {
  entry.id = InodeId{in.varint()};
  entry.type = uint32_t{in.u8()} << kTypeShift;
  in.expect(entry.type <= S_IFMT && is_file_type(entry.type));
}

// Whoever copies files out builds paths from these names.
void validate(const Decoder& in, const Entry& entry) {
  in.expect(is_name(entry.name) && entry.cookie >= kFirstCookie && entry.cookie < INT64_MAX);
}

void validate(const Decoder& in, const Extent& extent) {
  in.expect(in.done() && extent.location.length > 0 && extent.stripe_end() <= UINT32_MAX &&
            extent.start <= kMaxFileBytes - extent.size());
  in.expect(extent.death == 0 ||
            (extent.birth < extent.death && extent.death < kMostNumbers &&
             extent.start / kDeadCellBytes == (extent.end() - 1) / kDeadCellBytes));
}

// What both records of an extent end with. It is nothing in a pool without the features.
std::string with_extras(Encoder& out, const Extent& extent) {
  const RunPart& run = extent.run;
  const int extras = (extent.birth != 0 ? kHasBirth : 0) | (extent.is_compressed() ? kHasRun : 0);
  if (extras != 0) out.varint(extras);
  if (extent.birth != 0) out.varint(extent.birth);
  if (extent.is_compressed()) {
    out.u8(static_cast<uint8_t>(run.method)).varint(run.whole).varint(run.skip).varint(run.length);
  }
  return out.take();
}

void decode_extras(Decoder& in, Extent& extent) {
  const uint64_t extras = in.done() ? 0 : in.varint(kHasBirth | kHasRun);
  if ((extras & kHasBirth) != 0) extent.birth = static_cast<uint32_t>(in.varint(kMostNumbers - 1));
  if ((extras & kHasRun) == 0) return;
  const RunPart& run = extent.run = {Method{in.u8()}, varint32(in), varint32(in), varint32(in)};
  in.expect((run.method == Method::lz4 || run.method == Method::zstd) &&
            run.whole <= kMaxRunBytes && extent.location.length < run.whole &&
            run.skip < run.whole && run.length > 0 && run.length <= run.whole - run.skip);
}

// Before that extent's record is saved or erased.
void count_run(Txn& txn, const Extent& extent, bool saved) {
  if (!extent.is_compressed()) return;
  const std::string key = extent_key(extent);
  const auto value = txn.get(key);
  const auto before = value ? totals_of(decode_extent(key, *value)) : RunTotals{};
  change_run_totals(txn, before, saved ? totals_of(extent) : RunTotals{});
}

// Before the record with that extent's key comes to have so many bytes.
void count_held(Txn& txn, const Extent& extent, uint64_t bytes) {
  if (!extent.is_held()) return;
  const std::string key = extent_key(extent);
  const auto value = txn.get(key);
  const uint64_t before = value ? decode_extent(key, *value).stored_share() : 0;
  if (before == bytes) return;
  HistoryTotals totals = load_history_totals(txn);
  totals.held_bytes += bytes - std::min(before, totals.held_bytes + bytes);
  save_history_totals(txn, totals);
}

}  // namespace

std::vector<Record> read_records(const RecordView& view, std::string_view prefix,
                                 std::string_view from, size_t limit) {
  std::vector<Record> records;
  view.scan(prefix, from, [&](std::string_view key, std::string_view value) {
    records.push_back({std::string(key), std::string(value)});
    return records.size() < limit;
  });
  return records;
}

uint64_t id_in_key(std::string_view key) { return key_decoder(key, "key").u64(); }

// Zigzag, since times before 1970 are negative.
void encode_time(Encoder& out, Timestamp time) {
  const auto doubled = static_cast<uint64_t>(time.seconds) << 1;
  out.varint(time.seconds < 0 ? ~doubled : doubled).varint(time.nanoseconds);
}

Timestamp decode_time(Decoder& in) {
  const uint64_t zigzag = in.varint();
  const uint64_t seconds = (zigzag & 1) != 0 ? ~(zigzag >> 1) : zigzag >> 1;
  return {static_cast<int64_t>(seconds),
          static_cast<uint32_t>(in.varint(kNanosecondsPerSecond - 1))};
}

InodeTotals load_totals(const View& view) {
  const std::string value = view.get(key_in(Table::tree_state).take()).value_or("");
  Decoder in(value, "tree state");
  const InodeTotals totals{in.varint(), in.varint()};
  in.expect(in.done());
  return totals;
}

void save_totals(Txn& txn, const InodeTotals& totals) {
  txn.put(key_in(Table::tree_state).take(),
          Encoder().varint(totals.next_id).varint(totals.inodes).take());
}

bool is_file_type(uint32_t mode) {
  return S_ISREG(mode) || S_ISDIR(mode) || S_ISLNK(mode) || S_ISCHR(mode) || S_ISBLK(mode) ||
         S_ISFIFO(mode) || S_ISSOCK(mode);
}

Inode decode_inode(InodeId id, std::string_view value) {
  Decoder in(value, "inode");
  Inode inode;
  inode.id = id;
  inode.mode = in.u16();
  const uint8_t flags = in.u8();
  in.expect(is_file_type(inode.mode) && flags <= (kTrimming | kHasFlags));
  inode.trimming = (flags & kTrimming) != 0;
  if ((flags & kHasFlags) != 0) inode.flags = varint32(in);
  inode.generation = in.u32();
  inode.links = varint32(in);
  inode.uid = varint32(in);
  inode.gid = varint32(in);
  inode.size = in.varint(kMaxFileBytes);
  inode.xattr_name_bytes = varint32(in);
  for (Timestamp* time : {&inode.atime, &inode.mtime, &inode.ctime}) *time = decode_time(in);
  if (inode.is_file()) {
    inode.stored_bytes = in.varint();
  } else if (inode.is_directory()) {
    inode.parent = InodeId{in.varint()};
    inode.next_cookie = in.varint(INT64_MAX);
    in.expect(inode.next_cookie >= kFirstCookie);
  } else if (S_ISLNK(inode.mode)) {
    inode.target = in.bytes(inode.size);
  } else {
    inode.device = in.varint();
  }
  in.expect(in.done());
  return inode;
}

std::optional<Inode> find_inode(const RecordView& view, InodeId id) {
  const auto value = view.get(key_of(Table::inode, id));
  if (!value) return std::nullopt;
  return decode_inode(id, *value);
}

Inode load_inode(const RecordView& view, InodeId id) {
  auto inode = find_inode(view, id);
  if (!inode) fail(ESTALE, "inode {} does not exist", raw(id));
  return std::move(*inode);
}

void save_inode(Txn& txn, const Inode& inode) {
  Encoder out;
  out.u16(static_cast<uint16_t>(inode.mode));
  out.u8((inode.trimming ? kTrimming : 0) | (inode.flags != 0 ? kHasFlags : 0));
  if (inode.flags != 0) out.varint(inode.flags);
  out.u32(inode.generation).varint(inode.links).varint(inode.uid).varint(inode.gid);
  out.varint(inode.size).varint(inode.xattr_name_bytes);
  for (const Timestamp time : {inode.atime, inode.mtime, inode.ctime}) encode_time(out, time);
  if (inode.is_file()) {
    out.varint(inode.stored_bytes);
  } else if (inode.is_directory()) {
    out.varint(raw(inode.parent)).varint(inode.next_cookie);
  } else if (S_ISLNK(inode.mode)) {
    out.bytes(inode.target);
  } else {
    out.varint(inode.device);
  }
  change_record(txn, key_of(Table::inode, inode.id), out.take());
}

void check_id_is_left(uint64_t next_id) {
  if (next_id >= kLocalIds) fail(ENOSPC, "a pool can make {} files in its life", kLocalIds - 2);
}

Inode new_inode(Txn& txn, const NewNode& node, Timestamp now) {
  const InodeTotals totals = load_totals(txn);
  check_id_is_left(totals.next_id + 1);
  save_totals(txn, {totals.next_id + 1, totals.inodes + 1});
  Inode inode;
  inode.id = InodeId{totals.next_id};
  // The kernel never asks for the root's, and takes it for 0.
  inode.generation = inode.id == kRootInode ? 0 : generation_of(now);
  if (inode.generation == 0) save_birth(txn, inode.id, now);
  inode.mode = node.mode & (S_IFMT | ALLPERMS);
  inode.links = inode.is_directory() ? 2 : 0;
  inode.uid = node.uid;
  inode.gid = node.gid;
  inode.atime = inode.mtime = inode.ctime = now;
  if (S_ISCHR(node.mode) || S_ISBLK(node.mode)) inode.device = node.device;
  if (S_ISLNK(node.mode)) {
    inode.target = node.target;
    inode.size = node.target.size();
  }
  return inode;
}

Timestamp decode_birth(std::string_view key, std::string_view value) {
  Decoder in(value, "birth time");
  const Timestamp birth = decode_time(in);
  in.expect(in.done() && key.size() == 1 + sizeof(uint64_t));
  return birth;
}

std::optional<Timestamp> find_birth(const RecordView& view, const Inode& inode) {
  const std::string key = key_of(Table::birth, inode.id);
  if (const auto value = view.get(key)) {
    const Timestamp birth = decode_birth(key, *value);
    // A salvage may have left the record of another file that had this id before a crash.
    if (local_id(inode.id) == raw(kRootInode) || generation_of(birth) == inode.generation)
      return birth;
  }
  return atime_is_birth(inode) ? std::optional(inode.atime) : std::nullopt;
}

void set_atime(Txn& txn, Inode& inode, Timestamp time) {
  if (time == inode.atime) return;
  if (atime_is_birth(inode))
    save_birth(txn, inode.id, find_birth(txn, inode).value_or(inode.atime));
  inode.atime = time;
  if (atime_is_birth(inode) && find_birth(txn, inode) == time)
    change_record(txn, key_of(Table::birth, inode.id), std::nullopt);
}

void set_birth(Txn& txn, const Inode& inode, std::optional<Timestamp> birth) {
  const std::string key = key_of(Table::birth, inode.id);
  if (birth && (!atime_is_birth(inode) || birth != inode.atime)) {
    save_birth(txn, inode.id, *birth);
  } else if (txn.get(key)) {
    change_record(txn, key, std::nullopt);
  }
}

void erase_birth(Txn& txn, const Inode& inode) {
  if (!atime_is_birth(inode)) change_record(txn, key_of(Table::birth, inode.id), std::nullopt);
}

bool is_name(std::string_view name) {
  return !name.empty() && name.size() <= kMaxNameBytes && name != "." && name != ".." &&
         name.find_first_of(std::string_view("/\0", 2)) == std::string_view::npos;
}

std::string entry_key(InodeId directory, std::string_view name) {
  return key_in(Table::entry).u64(raw(directory)).bytes(name).take();
}

// Inverted, so that a listing meets the newest entry first, and never one made after it began.
std::string cookie_key(InodeId directory, uint64_t cookie) {
  return key_in(Table::cookie).u64(raw(directory)).u64(~cookie).take();
}

std::string back_link_key(const Entry& entry) {
  Encoder key = key_in(Table::back_link);
  return key.u64(raw(entry.id)).varint(raw(entry.directory)).varint(entry.cookie).take();
}

Entry decode_entry(std::string_view key, std::string_view value) {
  Decoder in_key = key_decoder(key, "directory entry");
  Entry entry{InodeId{in_key.u64()}, std::string(in_key.rest())};
  Decoder in(value, "directory entry");
  decode_child(in, entry);
  entry.cookie = in.varint();
  in.expect(in.done());
  validate(in, entry);
  return entry;
}

Entry decode_cookie(std::string_view key, std::string_view value) {
  Decoder in_key = key_decoder(key, "directory cookie");
  Entry entry{.directory = InodeId{in_key.u64()}, .cookie = ~in_key.u64()};
  in_key.expect(in_key.done());
  Decoder in(value, "directory cookie");
  decode_child(in, entry);
  entry.name = in.rest();
  validate(in, entry);
  return entry;
}

std::optional<Entry> find_entry(const RecordView& view, InodeId directory, std::string_view name) {
  const std::string key = entry_key(directory, name);
  const auto value = view.get(key);
  if (!value) return std::nullopt;
  return decode_entry(key, *value);
}

std::optional<Entry> find_cookie(const RecordView& view, InodeId directory, uint64_t cookie) {
  const std::string key = cookie_key(directory, cookie);
  const auto value = view.get(key);
  if (!value) return std::nullopt;
  return decode_cookie(key, *value);
}

std::optional<Entry> follow_back_link(const RecordView& view, std::string_view key) {
  Decoder in = key_decoder(key, "back link");
  in.u64();
  const InodeId directory{in.varint()};
  auto entry = find_cookie(view, directory, in.varint());
  if (entry && back_link_key(*entry) != key) return std::nullopt;
  return entry;
}

void save_entry(Txn& txn, const Entry& entry) {
  change_record(txn, entry_key(entry.directory, entry.name),
                encode_child(entry).varint(entry.cookie).take());
  change_record(txn, cookie_key(entry.directory, entry.cookie),
                encode_child(entry).bytes(entry.name).take());
  change_record(txn, back_link_key(entry), "");
}

void erase_entry(Txn& txn, const Entry& entry) {
  change_record(txn, entry_key(entry.directory, entry.name), std::nullopt);
  change_record(txn, cookie_key(entry.directory, entry.cookie), std::nullopt);
  change_record(txn, back_link_key(entry), std::nullopt);
}

Extent Extent::clip(uint64_t from, uint64_t to) const {
  from = std::max(from, start);
  to = std::min(to, end());
  require(from < to);
  Extent part = *this;
  part.start = from;
  (is_compressed() ? part.run.skip : part.location.offset) += static_cast<uint32_t>(from - start);
  (is_compressed() ? part.run.length : part.location.length) = static_cast<uint32_t>(to - from);
  return part;
}

Location Extent::charged() const {
  return {location.stripe, location.offset,
          static_cast<uint32_t>(std::min<uint64_t>(location.length, size()))};
}

uint64_t Extent::stored_share() const {
  return is_compressed() ? divide_up(location.length * size(), run.whole) : location.length;
}

bool Extent::is_held() const { return death != 0 || number_in(id) != kOwnLine; }

bool Extent::operator==(const Extent& other) const {
  return id == other.id && start == other.start && location.stripe == other.location.stripe &&
         location.offset == other.location.offset && location.length == other.location.length &&
         birth == other.birth && death == other.death && run == other.run;
}

// Keyed by its end, so that a forward scan from an offset first meets the extent that holds it.
std::string extent_key(InodeId id, uint64_t end) {
  return key_in(Table::extent).u64(raw(id)).u64(end).take();
}

std::string dead_extent_key(InodeId id, uint64_t end, uint32_t death) {
  return key_in(Table::dead_extent).u64(raw(id)).u64(end).u32(death).take();
}

std::string extent_key(const Extent& extent) {
  return extent.death == 0 ? extent_key(extent.id, extent.end())
                           : dead_extent_key(extent.id, extent.end(), extent.death);
}

std::string reverse_key(StripeId stripe, uint32_t offset) {
  return key_in(Table::reverse).u64(raw(stripe)).u32(offset).take();
}

std::string reverse_key(const Extent& extent) {
  Encoder key(reverse_key(extent.location.stripe, extent.location.offset));
  key.varint(raw(extent.id)).varint(extent.start);
  if (extent.death != 0) key.varint(extent.death);
  return key.take();
}

Extent decode_extent(std::string_view key, std::string_view value) {
  Decoder in_key = key_decoder(key, "extent");
  Extent extent{InodeId{in_key.u64()}};
  const uint64_t end = in_key.u64();
  const bool dead = table_of(key) == Table::dead_extent;
  if (dead) extent.death = in_key.u32();
  Decoder in(value, "extent");
  extent.location = {StripeId{in.varint()}, varint32(in), varint32(in)};
  decode_extras(in, extent);
  in.expect(in_key.done() && extent.size() <= end && dead == (extent.death != 0));
  extent.start = end - extent.size();
  validate(in, extent);
  return extent;
}

Extent decode_reverse(std::string_view key, std::string_view value) {
  Decoder in_key = key_decoder(key, "reverse index entry");
  Decoder in(value, "reverse index entry");
  const Location location{StripeId{in_key.u64()}, in_key.u32(), varint32(in)};
  Extent extent{InodeId{in_key.varint()}, in_key.varint(), location};
  if (!in_key.done()) extent.death = varint32(in_key);
  decode_extras(in, extent);
  in.expect(reverse_key(extent) == key);
  validate(in, extent);
  return extent;
}

bool is_stored(const View& view, const Extent& extent) {
  const std::string key = extent_key(extent);
  const auto value = view.get(key);
  return value && decode_extent(key, *value) == extent;
}

void save_extent(Txn& txn, const Extent& extent) {
  const Location& at = extent.location;
  const std::string key = extent_key(extent);
  count_held(txn, extent, extent.stored_share());
  count_run(txn, extent, true);
  txn.put(key, with_extras(Encoder().varint(raw(at.stripe)).varint(at.offset).varint(at.length),
                           extent));
  txn.put(reverse_key(extent), with_extras(Encoder().varint(at.length), extent));
  if (extent.death != 0) txn.put(change_key(key, extent.death), "");
}

void erase_extent(Txn& txn, const Extent& extent) {
  const std::string key = extent_key(extent);
  count_held(txn, extent, 0);
  count_run(txn, extent, false);
  txn.erase(key);
  txn.erase(reverse_key(extent));
  if (extent.death != 0) txn.erase(change_key(key, extent.death));
}

std::string xattr_key(InodeId id, std::string_view name) {
  return key_in(Table::xattr).u64(raw(id)).bytes(name).take();
}

std::string_view xattr_name(std::string_view key) {
  Decoder in = key_decoder(key, "extended attribute");
  in.u64();
  return in.rest();
}

}  // namespace mendfs

#include "fs/transfer/stream.h"

#include <sys/stat.h>

#include <charconv>
#include <climits>
#include <type_traits>

#include "base/error.h"
#include "base/wire.h"
#include "fs/tree/acl.h"
#include "fs/tree/state.h"

namespace mendfs {
namespace {

// Leaves the receiver ids of its own after a rollback to the snapshot.
constexpr uint64_t kMostSentIds = kLocalIds / 2;
constexpr int64_t kMostSnapshotSeconds = int64_t{1} << 37;  // So that a calendar can show it.
constexpr uint8_t kTokenVersion = 1;

void put_guid(Encoder& out, const SnapshotGuid& guid) { out.u64(guid[0]).u64(guid[1]); }
SnapshotGuid take_guid(Decoder& in) { return {in.u64(), in.u64()}; }

void put_position(Encoder& out, const Position& at) {
  out.u8(static_cast<uint8_t>(at.stage)).varint(at.id).varint(at.offset).string(at.name);
}

Position take_position(Decoder& in) {
  const uint64_t stage = in.varint(static_cast<uint8_t>(Position::Stage::links));
  Position at{static_cast<Position::Stage>(stage), in.varint(kLocalIds - 1),
              in.varint(kMaxFileBytes), std::string(in.string())};
  in.expect(at.name.size() <= kMaxNameBytes);
  return at;
}

void put_range(Encoder& out, FileRange range) { out.varint(range.offset).varint(range.length); }

FileRange take_range(Decoder& in) {
  const uint64_t offset = in.varint(kMaxFileBytes);
  const uint64_t length = in.varint(kMaxFileBytes - offset);
  in.expect(length > 0);
  return {offset, length};
}

uint32_t take_u32(Decoder& in) { return static_cast<uint32_t>(in.varint(UINT32_MAX)); }
bool take_flag(Decoder& in) { return in.varint(1) == 1; }

uint64_t take_id(Decoder& in, uint64_t next_id) {
  const uint64_t id = in.varint();
  if (id == 0 || id >= next_id) fail(EINVAL, "inode {} is out of range", id);
  return id;
}

std::string take_name(Decoder& in) {
  const std::string_view name = in.string();
  if (!is_name(name)) fail(EINVAL, "'{}' cannot name a file", name.substr(0, kMaxNameBytes));
  return std::string(name);
}

void put_fields(Encoder& /*out*/, const op::End& /*end*/) {}
void put_fields(Encoder& out, const op::Unlink& unlink) {
  out.varint(unlink.directory).string(unlink.name);
}
void put_fields(Encoder& out, const op::Link& link) {
  out.varint(link.directory).string(link.name).varint(link.id);
}
void put_fields(Encoder& out, const op::Remove& remove) { out.varint(remove.id); }
void put_fields(Encoder& out, const op::Xattr& xattr) {
  out.string(xattr.name).u8(xattr.value ? 1 : 0);
  if (xattr.value) out.string(*xattr.value);
}
void put_fields(Encoder& out, const op::Data& data) { put_range(out, data.range); }
void put_fields(Encoder& out, const op::Hole& hole) { put_range(out, hole.range); }
void put_fields(Encoder& out, const op::Copy& copy) {
  put_range(out, copy.range);
  out.u8(copy.from_base ? 1 : 0).varint(copy.source).varint(copy.source_offset);
}

void put_fields(Encoder& out, const op::Node& node) {
  const Inode& inode = node.inode;
  out.varint(local_id(inode.id)).u16(static_cast<uint16_t>(inode.mode)).u32(inode.generation);
  out.varint(inode.uid).varint(inode.gid).varint(inode.flags);
  for (const Timestamp time : {inode.atime, inode.mtime, inode.ctime}) encode_time(out, time);
  out.u8(node.birth ? 1 : 0);
  if (node.birth) encode_time(out, *node.birth);
  if (inode.is_file()) out.varint(inode.size);
  if (S_ISLNK(inode.mode)) out.string(inode.target);
  if (S_ISCHR(inode.mode) || S_ISBLK(inode.mode)) out.varint(inode.device);
}

op::Node take_node(Decoder& in, uint64_t next_id) {
  op::Node node;
  Inode& inode = node.inode;
  inode.id = InodeId{take_id(in, next_id)};
  inode.mode = in.u16();
  inode.generation = in.u32();
  inode.uid = take_u32(in);
  inode.gid = take_u32(in);
  inode.flags = take_u32(in);
  for (Timestamp* time : {&inode.atime, &inode.mtime, &inode.ctime}) *time = decode_time(in);
  if (take_flag(in)) node.birth = decode_time(in);
  if (inode.is_file()) inode.size = in.varint(kMaxFileBytes);
  if (S_ISLNK(inode.mode)) {
    inode.target = in.string();
    inode.size = inode.target.size();
    in.expect(inode.size > 0 && inode.size < PATH_MAX &&
              inode.target.find('\0') == std::string::npos);
  }
  if (S_ISCHR(inode.mode) || S_ISBLK(inode.mode)) inode.device = in.varint();
  in.expect(is_file_type(inode.mode));
  in.expect(inode.flags == 0 || inode.is_file() || inode.is_directory());
  in.expect(inode.id != kRootInode || inode.is_directory());
  return node;
}

op::Xattr take_xattr(Decoder& in) {
  op::Xattr xattr{std::string(in.string()), {}};
  if (take_flag(in)) xattr.value = in.string();
  check_xattr(xattr.name, xattr.value.value_or(""));
  if (xattr.value && (xattr.name == kAccessAcl || xattr.name == kDefaultAcl)) {
    xattr.value = Acl(*xattr.value).xattr();
  }
  return xattr;
}

op::Copy take_copy(Decoder& in, uint64_t next_id) {
  const FileRange range = take_range(in);
  return {range, take_flag(in), take_id(in, next_id), in.varint(kMaxFileBytes - range.length)};
}

template <typename Type, size_t Index = 0>
constexpr uint8_t kind_of() {
  if constexpr (std::is_same_v<std::variant_alternative_t<Index, Operation>, Type>) {
    return Index;
  } else {
    return kind_of<Type, Index + 1>();
  }
}

Operation take_operation(Decoder& in, uint64_t next_id) {
  switch (const uint8_t kind = in.u8()) {
    case kind_of<op::End>():
      in.expect(in.done());
      return op::End{};
    case kind_of<op::Unlink>():
      return op::Unlink{take_id(in, next_id), take_name(in)};
    case kind_of<op::Link>():
      return op::Link{take_id(in, next_id), take_name(in), take_id(in, next_id)};
    case kind_of<op::Remove>():
      return op::Remove{take_id(in, next_id)};
    case kind_of<op::Node>():
      return take_node(in, next_id);
    case kind_of<op::Xattr>():
      return take_xattr(in);
    case kind_of<op::Data>(): {
      const FileRange range = take_range(in);
      return op::Data{range, as_bytes(in.bytes(range.length))};
    }
    case kind_of<op::Hole>():
      return op::Hole{take_range(in)};
    case kind_of<op::Copy>():
      return take_copy(in, next_id);
    default:
      fail(EINVAL, "a record is of the unknown kind {}", kind);
  }
}

StreamHeader take_header(Decoder& in) {
  StreamHeader header{
      take_guid(in), std::string(in.string()), decode_time(in),   in.varint(kMostSentIds),
      take_guid(in), std::string(in.string()), take_position(in), in.varint()};
  in.expect(in.done() && header.next_id > raw(kRootInode) && header.guid != SnapshotGuid{});
  in.expect(header.base_name.empty() == (header.base_guid == SnapshotGuid{}));
  in.expect(header.time.seconds > -kMostSnapshotSeconds &&
            header.time.seconds < kMostSnapshotSeconds);
  check_snapshot_name(header.name);
  if (!header.base_name.empty()) check_snapshot_name(header.base_name);
  return header;
}

}  // namespace

void refuse_stream(std::string_view why) { fail(EPROTO, "the stream is invalid: {}", why); }

std::string encode_header(const StreamHeader& header) {
  Encoder out;
  put_guid(out, header.guid);
  encode_time(out.string(header.name), header.time);
  put_guid(out.varint(header.next_id), header.base_guid);
  put_position(out.string(header.base_name), header.position);
  return out.varint(header.total_bytes).take();
}

StreamHeader decode_header(std::string_view bytes) {
  try {
    Decoder in(bytes, "header");
    return take_header(in);
  } catch (const Error& error) {
    refuse_stream(error.what());
  }
}

std::string encode_operation(const Operation& operation) {
  Encoder out;
  out.u8(static_cast<uint8_t>(operation.index()));
  std::visit([&](const auto& fields) { put_fields(out, fields); }, operation);
  return out.take();
}

Operation decode_operation(Decoder& in, uint64_t next_id) {
  try {
    return take_operation(in, next_id);
  } catch (const Error& error) {
    refuse_stream(error.what());
  }
}

std::string encode_token(const ResumeToken& token) {
  Encoder out;
  put_guid(out.u8(kTokenVersion), token.guid);
  put_guid(out, token.base_guid);
  put_position(out, token.position);
  std::string text;
  for (const char byte : with_checksum(out.take())) {
    text += fmt::format("{:02x}", static_cast<uint8_t>(byte));
  }
  return text;
}

ResumeToken decode_token(std::string_view text) {
  try {
    std::string bytes;
    for (Decoder digits(text, "token"); !digits.done();) {
      const std::string_view pair = digits.bytes(2);
      uint8_t byte = 0;
      digits.expect(std::from_chars(pair.data(), pair.data() + 2, byte, 16).ptr == pair.data() + 2);
      bytes += static_cast<char>(byte);
    }
    Decoder in(without_checksum(bytes, "token"), "token");
    in.expect(in.u8() == kTokenVersion);
    ResumeToken token{take_guid(in), take_guid(in), take_position(in)};
    in.expect(in.done());
    return token;
  } catch (const Error&) {
    fail(EINVAL, "that is no resume token: copy all of it from 'mendfs status' of the receiver");
  }
}

}  // namespace mendfs

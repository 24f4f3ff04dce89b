#include "fs/shard/stripe.h"

#include <algorithm>

#include "base/bytes.h"
#include "base/wire.h"

namespace mendfs {

std::string encode_stripe(const Stripe& stripe) {
  require(stripe.digests.size() == stripe.disks.size());
  Encoder out;
  out.varint(raw(stripe.code)).varint(stripe.length);
  out.varint(stripe.cell_bytes).varint(stripe.piece_bytes);
  out.u64(stripe.salt).varint(stripe.missing).varint(stripe.disks.size());
  for (size_t shard = 0; shard < stripe.disks.size(); ++shard) {
    out.varint(raw(stripe.disks[shard])).u64(stripe.digests[shard]);
  }
  return out.take();
}

Stripe decode_stripe(StripeId id, std::string_view value) {
  Decoder in(value, "stripe record");
  const auto number = [&] { return static_cast<uint32_t>(in.varint(UINT32_MAX)); };
  Stripe stripe{.id = id};
  stripe.code = CodeId{number()};
  stripe.length = number();
  stripe.cell_bytes = number();
  stripe.piece_bytes = number();
  stripe.salt = in.u64();
  stripe.missing = in.varint();
  const uint64_t shards = in.varint(kMaxShards);
  for (uint64_t shard = 0; shard < shards; ++shard) {
    const DiskId disk{number()};
    in.expect(disk == DiskId{} || std::ranges::count(stripe.disks, disk) == 0);
    stripe.disks.push_back(disk);
    stripe.digests.push_back(in.u64());
  }
  in.expect(in.done() && shards > 0 && stripe.length > 0);
  in.expect(shards == kMaxShards || stripe.missing >> shards == 0);
  in.expect(stripe.cell_bytes > 0 && stripe.piece_bytes <= stripe.cell_bytes);
  in.expect(stripe.piece_bytes % kBlockBytes == 0 && stripe.cell_bytes % kBlockBytes == 0);
  return stripe;
}

}  // namespace mendfs

#include "fs/salvage/lost_code.h"

#include <algorithm>
#include <bit>

#include "codec/construct.h"
#include "fs/log/inventory.h"
#include "fs/meta/disk_tasks.h"

namespace mendfs {
namespace {

// The first block of each cell. Empty where the shard is lacking.
using Sample = std::vector<std::string>;

// Empty unless the block is authentic.
std::string decrypt_block(const Members& members, Disk& disk, ShardName name, uint64_t offset) {
  const std::optional<FoundShard> found = examine_shard(disk, members, name);
  if (!found) return {};
  const uint64_t body = uint64_t{found->header.rows} * found->header.cell_bytes;
  if (offset >= body) return {};
  const ShardFile::Expected expected{found->header, found->digest, shard_head_bytes(body, true),
                                     members.keys()};
  return ask_disk(disk, [=](Directory& member) {
    const Buffer block(kBlockBytes);
    uint8_t good = 0;
    ShardFile(member, expected).read(offset, block.span(), {&good, 1});
    return std::string(good != 0 ? as_text(block.span()) : "");
  });
}

Sample take_sample(const Members& members, const ShardHeader& header, const Disks& disks) {
  Sample cells(disks.size() * header.rows);
  const uint64_t head_bytes = shard_head_bytes(uint64_t{header.rows} * header.cell_bytes, false);
  for (size_t cell = 0; cell < cells.size(); ++cell) {
    const ShardName name{header.stripe, static_cast<int>(cell / header.rows)};
    if (!disks[name.shard]) continue;
    const uint64_t offset = cell % header.rows * uint64_t{header.cell_bytes};
    if (members.keys()) {
      cells[cell] = decrypt_block(members, *disks[name.shard], name, offset);
      continue;
    }
    cells[cell] = ask_disk(*disks[name.shard], [=](Directory& member) {
      const auto file = member.open(name.path(), OpenMode::read, Caching::direct);
      return read_range(*file, head_bytes + offset, kBlockBytes);
    });
  }
  return cells;
}

// The search for coefficients takes long, so the shape is looked at first.
std::shared_ptr<const Code> make_if_it_fits(const std::string& spec, const ShardHeader& header) {
  try {
    const Layout layout = lay_out(spec);
    if (layout.n != header.shards ||
        (header.rows != 1U * layout.alpha && header.rows != 2U * layout.alpha)) {
      return nullptr;
    }
    const Scheme scheme(header.code, Code::from_spec(spec));
    const bool fits = scheme.rows == header.rows &&
                      scheme.shape({}, header.length).cell_bytes == header.cell_bytes;
    return fits ? scheme.code : nullptr;
  } catch (const Error&) {
    return nullptr;
  }
}

// `only` says that no other code has this shape, so that it needs no test.
bool explains(const Code& code, const Sample& sample, bool only) {
  const Buffer memory(sample.size() * kBlockBytes);
  std::vector<uint8_t*> cells;
  ShardSet lost = 0;
  for (const std::string& block : sample) {
    if (block.size() != kBlockBytes)
      lost |= shard_bit(static_cast<int>(cells.size()) / code.rows());
    std::ranges::copy(block, cells.emplace_back(memory.data() + cells.size() * kBlockBytes));
  }
  // Without a shard to spare any code fits, and zeros test no coefficient.
  if (std::popcount(lost) >= code.tolerates()) return only;
  std::vector<Slot> lacking = code.data_cells();
  std::erase_if(lacking, [&](Slot cell) { return (lost & shard_bit(cell / code.rows())) == 0; });
  if (!lacking.empty()) code.decode_plan(lacking, lost)->run(cells, kBlockBytes);
  for (const Slot cell : code.data_cells()) {
    if (std::count(cells[cell], cells[cell] + kBlockBytes, 0) == kBlockBytes) return false;
  }
  code.encode_plan().run(cells, kBlockBytes);
  return std::ranges::all_of(code.encode_plan().writes(), [&](Slot cell) {
    return sample[cell].empty() || sample[cell] == as_text({cells[cell], kBlockBytes});
  });
}

}  // namespace

std::shared_ptr<const Code> recognise_code(const Members& members, const ShardHeader& header,
                                           const Disks& disks, int tolerates) {
  constexpr int kMostParity = 4;
  const int n = header.shards;
  for (int m = 1; m < n && m <= kMostParity; ++m) {
    const std::string shape = fmt::format("k={},m={}", n - m, m);
    try {
      const Sample sample = take_sample(members, header, disks);
      for (const std::string& spec : {fmt::format("{}+{}", n - m, m), "rs:" + shape,
                                      fmt::format("st:{},alpha={}", shape, header.rows),
                                      "msr-piggyback:" + shape, "lineback:" + shape}) {
        auto code = make_if_it_fits(spec, header);
        if (code && explains(*code, sample, header.rows == 1 && m == tolerates)) return code;
      }
    } catch (const Error& error) {
      rethrow_shortage(error);
    }
  }
  return nullptr;
}

}  // namespace mendfs

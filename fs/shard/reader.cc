#include "fs/shard/reader.h"

#include <algorithm>
#include <bit>
#include <cerrno>
#include <cstring>

#include "base/error.h"

namespace mendfs {
namespace {

// In a key, with the first of some cells that were decoded together.
constexpr Slot kDecodedBit = Slot{1} << 31;
// The same, where they are only those of one shard.
constexpr Slot kOneShardBits = Slot{3} << 30;

Priority priority_of(Access access) {
  return access == Access::background ? Priority::background : Priority::foreground;
}

}  // namespace

struct Reader::Request {
  const StripeLayout& layout;
  Priority priority;
  ShardSet avoid;
  Piece piece;

  [[nodiscard]] bool avoids(Slot cell) const {
    return (avoid & shard_bit(layout.scheme->shard_of(cell))) != 0;
  }
  [[nodiscard]] bool hurry() const {
    return priority == Priority::foreground && std::popcount(avoid) < layout.code().tolerates();
  }
  [[nodiscard]] PieceCache::Key key(Slot cell) const {
    return {layout.stripe.id, cell, piece.band.offset};
  }
  [[nodiscard]] PieceCache::Use use() const {
    return (avoid & layout.scheme->with_data) != 0 ? PieceCache::Use::again : PieceCache::Use::now;
  }
};

void Reader::read(const StripeLayout& layout, uint32_t offset, MutableBytes into, Access access) {
  const Priority priority = priority_of(access);
  while (!into.empty()) {
    Request request{layout, priority, io_.to_avoid(layout, priority), layout.slice_at(offset)};
    const Slot cell = request.piece.cell;
    const uint32_t start = offset - request.piece.start;
    const Span bytes{start, std::min<uint32_t>(into.size(), request.piece.band.length - start)};
    bool done = false;
    if (access != Access::random || (!request.avoids(cell) && cache_.contains(request.key(cell)))) {
      done = request.avoids(cell) ? read_decoded(request, bytes, into.data())
                                  : read_cached(request, bytes, into.data());
      if (!done) request.avoid = io_.to_avoid(layout, priority);
    }
    if (!done) read_blocks(request, bytes, into.data());
    offset += bytes.length;
    into = into.subspan(bytes.length);
  }
}

void Reader::prefetch(std::span<const Range> ranges, Access access) {
  const Priority priority = access == Access::background ? Priority::background : Priority::ahead;
  std::map<PieceCache::Key, std::pair<Request, std::shared_ptr<CachedPiece>>> wanted;
  const auto want = [&](const Request& request, Slot cell) {
    auto entry = cache_.get(request.key(cell), request.piece.band.length, PieceCache::Use::later);
    if (entry) wanted.try_emplace(request.key(cell), request, entry);
    return entry != nullptr;
  };
  const auto want_range = [&](const Range& range) {
    const StripeLayout& layout = *range.layout;
    const uint64_t end =
        std::min<uint64_t>(uint64_t{range.offset} + range.length, layout.stripe.length);
    Request request{layout, priority, io_.to_avoid(layout, priority_of(access))};
    for (uint64_t at = range.offset; at < end;
         at = request.piece.start + request.piece.band.length) {
      request.piece = layout.slice_at(at);
      if (!request.avoids(request.piece.cell)) {
        if (!want(request, request.piece.cell)) return false;
      } else if (const auto plan =
                     plans_.plan_for(*layout.scheme, request.avoid, request.piece.cell);
                 plan && fits_memory(request, *plan)) {
        for (const Slot cell : plan->reads()) {
          if (!want(request, cell)) return false;
        }
      }
    }
    return true;
  };
  for (const Range& range : ranges) {
    if (!want_range(range)) break;
  }
  for (const auto& [key, piece] : wanted) start(piece.first, key.cell, *piece.second);
}

void Reader::forget(StripeId stripe) {
  cache_.erase(stripe);
  io_.close(stripe);
}

bool Reader::fits_memory(const Request& request, const Plan& plan) {
  const uint64_t cells = plan.reads().size() + plan.writes().size();
  if (cells * request.piece.band.length > decoding_.most()) return false;
  // A reader needs the cells of another lost shard only much later, and so do all other readers.
  const Scheme& scheme = *request.layout.scheme;
  return scheme.shard_of(plan.writes().front()) == scheme.shard_of(plan.writes().back()) ||
         cache_.has_room_to_decode(plan.writes().size() * request.piece.band.length);
}

void Reader::start(const Request& request, Slot cell, CachedPiece& entry) {
  std::call_once(entry.started, [&] {
    const Scheme& scheme = *request.layout.scheme;
    entry.fetch = io_.fetch(request.layout, scheme.shard_of(cell), {cell % scheme.rows},
                            request.piece.band, {.priority = request.priority});
  });
}

std::shared_ptr<CachedPiece> Reader::load(const Request& request, Slot cell) {
  auto entry = cache_.get(request.key(cell), request.piece.band.length, request.use());
  start(request, cell, *entry);
  return entry;
}

bool Reader::read_cached(const Request& request, Span bytes, uint8_t* into) {
  const auto entry = load(request, request.piece.cell);
  if (!io_.await(*entry->fetch, request.hurry())) return false;
  if (!entry->fetch->good(0, bytes)) {
    cache_.erase(request.key(request.piece.cell));
    return false;
  }
  std::memcpy(into, entry->fetch->data(0) + bytes.offset, bytes.length);
  return true;
}

bool Reader::read_decoded(const Request& request, Span bytes, uint8_t* into) {
  const Scheme& scheme = *request.layout.scheme;
  const auto plan = plans_.plan_for(scheme, request.avoid, request.piece.cell);
  if (!plan) return false;
  std::vector<Slot> cells = plan->writes();
  const PieceCache::Key all = request.key(cells.front() | kDecodedBit);
  std::erase_if(cells, [&](Slot cell) {
    return scheme.shard_of(cell) != scheme.shard_of(request.piece.cell);
  });
  const PieceCache::Key own = request.key(cells.front() | kOneShardBits);
  const bool fits = cache_.contains(all) || (!cache_.contains(own) && fits_memory(request, *plan));
  if (fits) cells = plan->writes();
  const uint64_t size = cells.size() * request.piece.band.length;
  if (size > decoding_.most()) return false;
  const auto entry = cache_.get(fits ? all : own, size, PieceCache::Use::decoded);
  std::call_once(entry->started, [&] {
    fits ? decode(request, *plan, *entry) : decode_sparingly(request, cells, *entry);
  });
  const auto found = std::ranges::find(entry->decoded_cells, request.piece.cell);
  const bool failed = found == entry->decoded_cells.end();
  entry->bytes_taken += bytes.length;
  if (failed || entry->bytes_taken >= size) cache_.spend(fits ? all : own);
  if (failed) return false;
  const Buffer& decoded = entry->decoded[found - entry->decoded_cells.begin()];
  std::memcpy(into, decoded.data() + bytes.offset, bytes.length);
  return true;
}

void Reader::decode(const Request& request, const Plan& plan, CachedPiece& result) {
  const uint32_t width = request.piece.band.length;
  const Budget::Lease turn = decoding_.await(plan.reads().size() * width);
  std::vector<std::shared_ptr<CachedPiece>> sources;
  for (const Slot cell : plan.reads()) sources.push_back(load(request, cell));
  std::vector<uint8_t*> cells(request.layout.scheme->cell_count());
  for (size_t i = 0; i < sources.size(); ++i) {
    Fetch& fetch = *sources[i]->fetch;
    if (!io_.await(fetch, request.hurry()) || !fetch.good(0, {0, width})) return;
    cells[plan.reads()[i]] = fetch.data(0);
  }
  result.decoded.clear();
  for (const Slot cell : plan.writes()) cells[cell] = result.decoded.emplace_back(width).data();
  plan.run(cells, width);
  result.decoded_cells = plan.writes();
}

// Past the cache, which could not hold all that these cells are decoded from.
void Reader::decode_sparingly(const Request& request, const std::vector<Slot>& cells,
                              CachedPiece& result) {
  const Span band = request.piece.band;
  result.decoded.clear();
  while (result.decoded.size() < cells.size()) result.decoded.emplace_back(band.length);
  const auto keep = [&](const Column& column, Span part) {
    for (size_t i = 0; i < cells.size(); ++i) {
      std::memcpy(result.decoded[i].data() + (part.offset - band.offset), column.data(cells[i]),
                  part.length);
    }
  };
  if (obtain(request, cells, band, keep)) result.decoded_cells = cells;
}

bool Reader::obtain(const Request& request, std::span<const Slot> cells, Span span,
                    const std::function<void(const Column&, Span)>& use) {
  const size_t most_cells = request.layout.scheme->cell_count();
  const uint64_t width =
      std::max(kBlockBytes, round_down(decoding_.most() / most_cells, kBlockBytes));
  for (Span part{span.offset}; part.end() < span.end();) {
    part = {part.end(), static_cast<uint32_t>(std::min<uint64_t>(width, span.end() - part.end()))};
    Budget::Lease turn;
    if (request.avoids(cells.front())) turn = decoding_.await(most_cells * part.length);
    Column column(io_, request.layout, part, request.avoid, {.priority = request.priority});
    if (!column.obtain(cells)) return false;
    use(column, part);
  }
  return true;
}

void Reader::read_blocks(const Request& request, Span bytes, uint8_t* into) {
  const Piece& piece = request.piece;
  const uint32_t skipped = bytes.offset % kBlockBytes;
  const Span span{piece.band.offset + bytes.offset - skipped,
                  static_cast<uint32_t>(round_up(skipped + bytes.length, kBlockBytes))};
  const Buffer blocks(span.length);
  const auto keep = [&](const Column& column, Span part) {
    std::memcpy(blocks.data() + (part.offset - span.offset), column.data(piece.cell), part.length);
  };
  const bool at_once = request.priority == Priority::foreground && !request.avoids(piece.cell) &&
                       io_.try_read(request.layout, piece.cell, span.offset, blocks.span());
  if (!at_once && !obtain(request, {&piece.cell, 1}, span, keep)) {
    fail(EIO, "stripe {} has lost more shards than its code tolerates, near byte {}",
         raw(request.layout.stripe.id), piece.start + bytes.offset);
  }
  std::memcpy(into, blocks.data() + skipped, bytes.length);
}

}  // namespace mendfs

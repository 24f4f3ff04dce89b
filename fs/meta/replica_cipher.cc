#include "fs/meta/replica_cipher.h"

#include <algorithm>
#include <cerrno>

#include "base/wire.h"
#include "fs/meta/disk_tasks.h"

namespace mendfs {
namespace {

// A sector holds its table's salt, then encrypted its bytes and a u16 count of them, then a tag.
constexpr size_t kSectorSealedBytes = kBlockBytes - kSaltBytes - kTagBytes;
constexpr size_t kSectorPlainBytes = kSectorSealedBytes - 2;

constexpr std::string_view kFrameMagic = "mendfsLF";
constexpr size_t kFrameHeaderBytes = kFrameMagic.size() + 4;
constexpr uint64_t kMostWholeFileBytes = kGiB;

// Only the last sector of a table is not full, so none can pose as it.
class SealedTable final : public File {
 public:
  SealedTable(std::unique_ptr<File> file, FileCipher cipher)
      : file_(std::move(file)), cipher_(std::move(cipher)), sectors_(file_->size() / kBlockBytes) {
    const Buffer last(kBlockBytes);
    if (sectors_ == 0 || file_->read((sectors_ - 1) * kBlockBytes, last.span()) != kBlockBytes) {
      return;
    }
    context_ = std::string(as_text(last.span().first(kSaltBytes))) + cipher_.place();
    Cipher own = cipher_.keys().cipher(KeyUse::table, context_);
    if (const auto plain = open_sector(own, sectors_ - 1, last.data());
        plain && plain->size() < kSectorPlainBytes) {
      size_ = (sectors_ - 1) * kSectorPlainBytes + plain->size();
    }
  }

  size_t read(uint64_t offset, MutableBytes into) override {
    into = into.first(std::min<uint64_t>(into.size(), size_ - std::min(size_, offset)));
    if (into.empty()) return 0;
    const Buffer sectors = buffer_for(offset, into.size());
    if (file_->read(position_of(offset), sectors.span()) != sectors.size() ||
        !open_sectors(sectors, offset, into)) {
      fail(EIO, "{} is damaged near byte {}", cipher_.name(), position_of(offset));
    }
    return into.size();
  }

  bool try_read(uint64_t offset, MutableBytes into) override {
    if (into.empty() || offset + into.size() > size_) return false;
    try {
      const Buffer sectors = buffer_for(offset, into.size());
      return file_->try_read(position_of(offset), sectors.span()) &&
             open_sectors(sectors, offset, into);
    } catch (const std::exception&) {
      return false;
    }
  }

  void prefetch(uint64_t offset, uint64_t length) override {
    file_->prefetch(position_of(offset), position_of(length) + 2 * kBlockBytes);
  }

  // Zero if its end is damaged, or was never written.
  uint64_t size() override { return size_; }
  void write(uint64_t, std::span<const Bytes>) override { require(false); }
  void truncate(uint64_t) override { require(false); }
  void sync() override { require(false); }

 private:
  static uint64_t position_of(uint64_t offset) { return offset / kSectorPlainBytes * kBlockBytes; }

  static Buffer buffer_for(uint64_t offset, size_t length) {
    return Buffer(divide_up(offset % kSectorPlainBytes + length, kSectorPlainBytes) * kBlockBytes);
  }

  std::optional<Bytes> open_sector(Cipher& own, uint64_t number, uint8_t* sector) const {
    const MutableBytes body(sector + kSaltBytes, kSectorSealedBytes);
    if (!context_.starts_with(as_text({sector, kSaltBytes})) ||
        !own.decrypt(number, body, body.data(), body.data() + body.size())) {
      return std::nullopt;
    }
    const size_t count = Decoder(as_text(body.last(2)), "sector").u16();
    return body.first(std::min(count, kSectorPlainBytes));
  }

  [[nodiscard]] bool open_sectors(const Buffer& sectors, uint64_t offset, MutableBytes into) const {
    Cipher own = cipher_.keys().cipher(KeyUse::table, context_);
    for (uint8_t* sector = sectors.data(); !into.empty(); sector += kBlockBytes) {
      const std::optional<Bytes> plain = open_sector(own, offset / kSectorPlainBytes, sector);
      const size_t skipped = offset % kSectorPlainBytes;
      const size_t length = std::min(into.size(), kSectorPlainBytes - skipped);
      if (!plain || plain->size() < skipped + length) return false;
      std::ranges::copy(plain->subspan(skipped, length), into.begin());
      into = into.subspan(length);
      offset += length;
    }
    return true;
  }

  std::unique_ptr<File> file_;
  FileCipher cipher_;
  uint64_t sectors_;
  std::string context_;
  uint64_t size_ = 0;
};

class UnsealedFile final : public File {
 public:
  explicit UnsealedFile(std::string bytes) : bytes_(std::move(bytes)) {}

  size_t read(uint64_t offset, MutableBytes into) override {
    if (offset >= bytes_.size()) return 0;
    return bytes_.copy(reinterpret_cast<char*>(into.data()), into.size(), offset);
  }
  uint64_t size() override { return bytes_.size(); }
  void write(uint64_t, std::span<const Bytes>) override { require(false); }
  void truncate(uint64_t) override { require(false); }
  void sync() override { require(false); }

 private:
  std::string bytes_;
};

std::string place_of_frame(const FileCipher& cipher, uint64_t offset) {
  return Encoder(cipher.place()).u64(offset).take();
}

}  // namespace

FileCipher::FileCipher(SharedKeys keys, DiskId disk, std::string_view name)
    : keys_(std::move(keys)),
      place_(Encoder().u8('m').u32(raw(disk)).string(name).take()),
      name_(name) {}

bool is_sealed_file(std::string_view name) {
  return name != "CURRENT" && name != "IDENTITY" && !name.ends_with(".dbtmp");
}

std::unique_ptr<File> open_sealed(std::unique_ptr<File> file, const FileCipher& cipher) {
  if (cipher.name().ends_with(".sst"))
    return std::make_unique<SealedTable>(std::move(file), cipher);
  const std::string sealed = read_range(*file, 0, std::min(file->size(), kMostWholeFileBytes));
  if (cipher.name().ends_with(".log")) {
    std::vector<LogStretch> stretches = unseal_log(cipher, sealed);
    const bool starts = !stretches.empty() && stretches.front().offset == 0;
    return std::make_unique<UnsealedFile>(starts ? std::move(stretches.front().bytes) : "");
  }
  std::optional<std::string> plain = cipher.keys().unseal(cipher.place(), sealed);
  if (!plain) fail(EIO, "{} is damaged", cipher.name());
  return std::make_unique<UnsealedFile>(std::move(*plain));
}

TableSealer::TableSealer(FileCipher cipher)
    : cipher_(std::move(cipher)), salt_(random_bytes(kSaltBytes)) {}

std::string TableSealer::add(std::string_view plain, bool last) {
  if (ended_ && plain.empty()) return {};
  if (ended_) fail(EIO, "{} is complete", cipher_.name());
  ended_ = last;
  rest_ += plain;
  const size_t count = rest_.size() / kSectorPlainBytes + (last ? 1 : 0);
  std::string out(count * kBlockBytes, 0);
  Cipher own = cipher_.keys().cipher(KeyUse::table, salt_ + cipher_.place());
  for (size_t i = 0; i < count; ++i) {
    char* sector = &out[i * kBlockBytes];
    char* body = sector + salt_.copy(sector, kSaltBytes);
    const size_t length = rest_.copy(body, kSectorPlainBytes, i * kSectorPlainBytes);
    Encoder().u16(length).take().copy(body + kSectorPlainBytes, 2);
    auto* bytes = reinterpret_cast<uint8_t*>(body);
    own.encrypt(sectors_++, {bytes, kSectorSealedBytes}, bytes, bytes + kSectorSealedBytes);
  }
  rest_.erase(0, count * kSectorPlainBytes);
  return out;
}

LogSealer::LogSealer(FileCipher cipher)
    : cipher_(std::move(cipher)), id_(random_bytes(kSaltBytes)) {}

std::string LogSealer::add(std::string_view plain) {
  const std::string envelope = cipher_.keys().seal(
      place_of_frame(cipher_, offset_), Encoder(id_).u64(plain_bytes_).bytes(plain).take());
  std::string frame = Encoder().bytes(kFrameMagic).u32(envelope.size()).bytes(envelope).take();
  offset_ += frame.size();
  plain_bytes_ += plain.size();
  return frame;
}

std::vector<LogStretch> unseal_log(const FileCipher& cipher, std::string_view log) {
  std::vector<LogStretch> stretches;
  std::string id;
  // Bounds the work that frames which overlap can cause.
  uint64_t patience = 4 * uint64_t{log.size()};
  for (size_t at = 0; (at = log.find(kFrameMagic, at)) != std::string_view::npos;) {
    if (log.size() - at < kFrameHeaderBytes) break;
    const uint32_t size = Decoder(log.substr(at + kFrameMagic.size()), "frame").u32();
    std::optional<std::string> plain;
    if (size <= log.size() - at - kFrameHeaderBytes && size <= patience) {
      patience -= size;
      plain = cipher.keys().unseal(place_of_frame(cipher, at),
                                   log.substr(at + kFrameHeaderBytes, size));
    }
    at += plain ? kFrameHeaderBytes + size : 1;
    if (!plain) continue;
    Decoder in(*plain, "frame");
    // Another file may have had this name, in an earlier replica or a copy of the pool.
    const std::string_view own_id = in.bytes(kSaltBytes);
    if (id.empty()) id = own_id;
    if (own_id != id) continue;
    const uint64_t offset = in.u64();
    if (stretches.empty() || stretches.back().offset + stretches.back().bytes.size() != offset) {
      stretches.push_back({offset});
    }
    stretches.back().bytes += in.rest();
  }
  return stretches;
}

}  // namespace mendfs

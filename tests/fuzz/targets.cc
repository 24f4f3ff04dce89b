#include "tests/fuzz/targets.h"

#include <array>
#include <nlohmann/json.hpp>

#include "base/log.h"
#include "base/text.h"
#include "base/wire.h"
#include "codec/algebra/construction.h"
#include "codec/construct.h"
#include "codec/families/catalog.h"
#include "fs/control/message.h"
#include "fs/control/service.h"
#include "fs/disk/label.h"
#include "fs/meta/checkpoint_format.h"
#include "fs/meta/commit_record.h"
#include "fs/meta/journal.h"
#include "fs/meta/replica_cipher.h"
#include "fs/shard/shard_cipher.h"
#include "fs/tree/compression.h"
#include "tests/support/sim_io.h"

namespace mendfs {
namespace {

using Samples = std::vector<std::string>;

// A fuzzer cannot guess a checksum, so inputs come without one.
std::string add_checksum(std::string_view body) { return with_checksum(std::string(body)); }

std::string drop_checksum(const std::string& bytes) {
  return std::string(without_checksum(bytes, "sample"));
}

void parse_label(std::string_view input) {
  const Label label = decode_label(add_checksum(input));
  const Label again = decode_label(encode_label(label));
  require(encode_label(again) == encode_label(label) && !again.supersedes(label));
  (void)standing_of(label, label.roster);
}

Samples label_samples() {
  Label label{DiskId{1}};
  Roster& roster = label.roster;
  roster.stamp = roster.settled = {3, 77};
  roster.next_disk = 3;
  roster.entries = {{{DiskId{1}, "/a", Role::leaving, DiskId{2}}, 5, true, {roster.stamp}},
                    {{DiskId{2}, "/b"}, 6, true, {roster.stamp}}};
  roster.replicas.wanted = 2;
  roster.replicas.disks = {DiskId{1}, DiskId{2}};
  constexpr size_t kWithLittlePadding = 256;
  Samples samples{encode_label(label).substr(0, kWithLittlePadding)};
  roster.read_features = kEncryptionFeature;
  roster.key_slots = {{.id = 1,
                       .salt = std::string(kSaltBytes, 's'),
                       .wrapped = std::string(kKeyBytes + kTagBytes, 'w')}};
  samples.push_back(encode_label(label).substr(0, 2 * kWithLittlePadding));
  return samples;
}

void parse_shard_header(std::string_view input) {
  (void)ShardName::parse(std::string(input));
  const std::string bytes = encode_shard_header(decode_shard_header(add_checksum(input)));
  require(encode_shard_header(decode_shard_header(bytes)) == bytes);
}

Samples shard_header_samples() {
  const ShardHeader header{{}, StripeId{9}, 1, 2, 6, 8, CodeId{1}, 100, 4096, 4096};
  return {drop_checksum(encode_shard_header(header))};
}

void parse_commit_record(std::string_view input) {
  (void)decode_mark({}, input);
  (void)decode_commit_record(input);
}

Samples commit_record_samples() {
  return {encode_commit_record({}, {{"abc", "1"}, {"abd", std::nullopt}, {"b", ""}})};
}

// The first byte says which part of a checkpoint follows.
void parse_checkpoint(std::string_view input) {
  Decoder in(input, "input");
  const int part = in.u8() % 4;
  const std::string_view bytes = in.rest();
  if (part == 0) (void)encode_head({}, decode_head({}, add_checksum(bytes)));
  if (part == 1) (void)decode_run_index(bytes);
  if (part == 2) (void)decode_run_records(bytes);
  if (part == 3) (void)decompress_slab(bytes);
}

Samples checkpoint_samples() {
  std::string piece;
  encode_run_record(piece, "", "abc", "1");
  encode_run_record(piece, "abc", "abd", std::nullopt);
  const CheckpointHead head{.commit = 7, .runs = {{.id = 9, .index = {100, 20, 3}}}};
  return {'\0' + drop_checksum(encode_head({}, head)),
          '\1' + encode_run_index({{"a", "b", {0, 10, 1}}, {"c", "d", {10, 10, 2}}}), '\2' + piece,
          '\3' + compress_slab(piece)};
}

// As a whole log, and as a batch that has passed the log's checks.
void parse_journal(std::string_view input) {
  Journal journal;
  journal.add_log(input);
  if (!journal.add_batch(std::string(input))) fail(EIO, "it is no commit");
  (void)journal.lineage(journal.reach({journal.last_acknowledged()})).changes();
}

Samples journal_samples() {
  // RocksDB's batch: a sequence number, a count, and then a deletion and a put.
  Encoder batch;
  batch.u64(0).u32(2 << 24).u8(0).string("gone");
  return {batch.u8(1).string(commit_key(5)).string(encode_commit_record(4, {})).take()};
}

const SharedKeys& fuzzing_keys() {
  static const SharedKeys keys = std::make_shared<Keys>(Algorithm::aes_gcm, Secret(kKeyBytes));
  return keys;
}

// The first byte says what follows. Whatever passes must be what the samples hold.
void parse_sealed(std::string_view input) {
  Decoder in(input, "input");
  const int part = in.u8() % 4;
  const std::string_view bytes = in.rest();
  const Keys& keys = *fuzzing_keys();
  if (part == 0) require(unseal_shard_header(keys, add_checksum(bytes)).header.length == 100);
  if (part == 1) require(keys.unseal("place", bytes).value_or("plain") == "plain");
  if (part < 2) return;
  const FileCipher cipher(fuzzing_keys(), DiskId{1}, part == 2 ? "1.log" : "1.sst");
  for (const LogStretch& stretch : unseal_log(cipher, bytes)) {
    require(std::string_view("plainplain").substr(stretch.offset).starts_with(stretch.bytes));
  }
  SimIo io;
  auto file = io.open_directory(io.add_disks(1)[0])->open("f", OpenMode::create, Caching::buffered);
  if (!bytes.empty()) write_at(*file, 0, as_bytes(bytes));
  std::array<uint8_t, 16> plain{};
  const size_t got = open_sealed(std::move(file), cipher)->read(0, plain);
  require(std::string_view("plainplain").starts_with(as_text({plain.data(), got})));
}

Samples sealed_samples() {
  const ShardHeader header{{}, StripeId{9}, 1, 2, 6, 8, CodeId{1}, 100, 4096, 4096};
  LogSealer log({fuzzing_keys(), DiskId{1}, "1.log"});
  const std::string first = log.add("plain");
  return {'\0' + drop_checksum(seal_shard_header(*fuzzing_keys(), header, 5)),
          '\1' + fuzzing_keys()->seal("place", "plain"), '\2' + first + log.add("plain"),
          '\3' + TableSealer({fuzzing_keys(), DiskId{1}, "1.sst"}).add("plain", true)};
}

// A new key must fit the kind of slot that it gets.
void parse_credential(std::string_view input) {
  const Credential credential{Secret(as_bytes(input))};
  (void)credential.as(KeyKind::recovery);
  require(credential.as(credential.kind()).has_value());
}

Samples credential_samples() {
  return {"z\r\n", "\xef\xbb\xbf\xe1\x84\x92\xe1\x85\xa1 e\xcc\x81\n",
          std::string("\xff\xfe"
                      "x\0\n\0",
                      6),
          "0123-4567-89ab-cdef-ghjk-mnpq-rstv-wxyz"};
}

// The method, the length that it should decode to, and the run.
void parse_run(std::string_view input) {
  Decoder in(input, "input");
  const Method method{in.u8()};
  std::vector<uint8_t> decoded(in.varint(kMaxRunBytes));
  decode_run(method, as_bytes(in.rest().substr(0, kMaxRunBytes)), decoded);
}

Samples run_samples() {
  std::string text;
  for (int line = 0; line < 100; ++line) text += fmt::format("line {} of a run\n", line * line);
  Samples samples;
  for (const Method method : {Method::lz4, Method::zstd}) {
    std::vector<uint8_t> run(text.size());
    run.resize(compress_run({method}, as_bytes(text), run));
    samples.push_back(
        Encoder().u8(static_cast<uint8_t>(method)).varint(text.size()).bytes(as_text(run)).take());
  }
  return samples;
}

Samples spec_samples() {
  return {"rs:k=2,m=1",       "ST: k=3, m=2, alpha=2, groups=split", "piggyback:k=4,m=2,s=1,kp=2",
          "lineback:k=2,m=2", "msr-piggyback:k=2,m=2,s=2,base=long", "2+2"};
}

// The search for coefficients may rightly take a minute, so this stops short of it.
void parse_spec(std::string_view input) { (void)pool_objection(lay_out(input)); }

void parse_code(std::string_view input) {
  const auto code = Code::deserialize(input);
  require(Code::deserialize(code->serialize())->serialize() == code->serialize());
  constexpr size_t kLength = 64;
  std::vector<uint8_t> bytes(kLength * code->n() * code->rows());
  std::vector<uint8_t*> cells;
  for (size_t at = 0; at < bytes.size(); at += kLength) cells.push_back(&bytes[at]);
  code->encode_plan().run(cells, kLength);
  const std::array<Slot, 1> wanted{0};
  if (const auto plan = code->decode_plan(wanted, shard_bit(0))) plan->run(cells, kLength);
}

Samples code_samples() {
  Samples samples;
  for (const std::string& spec : spec_samples()) {
    samples.push_back(Code::from_spec(spec)->serialize());
  }
  return samples;
}

// A request that decodes goes on to a read-only pool on simulated disks.
void parse_control_message(std::string_view input) {
  static const std::unique_ptr<Pool> pool = [] {
    const auto io = std::make_shared<SimIo>();
    const std::vector<std::string> paths = io->add_disks(3);
    PoolOptions options{.members = {.io = io, .disk = {.run_inline = true}}, .background = false};
    Pool::create(paths, {options.members});
    options.members.read_only = true;
    return Pool::open(paths, options);
  }();
  Json request = decode_control_message(input);
  require(decode_control_message(encode_control_message(request)) == request);
  if (request.contains("code") && request["code"].is_string()) request["code"] = "rs:k=2,m=1";
  const std::string reply = serve(*pool, request).dump();
  require(printable(reply) == reply);
}

Samples control_message_samples() {
  return {R"({"verb":"status"})",
          R"({"verb":"rebuild","onto":["/disk1","/\u00ff\n"],"limit":1000,"wait":false})",
          R"({"verb":"set","settings":{"compress":"zstd:3"}})",
          R"({"verb":"fsck","repair":true})",
          R"({"verb":"key","remove":1})",
          R"({"verb":"add","disk":"/disk9","spare":true})",
          R"({"verb":"remove","disk":"/disk0","onto":"/disk1"})",
          R"({"verb":"convert","code":"2+1"})"};
}

}  // namespace

bool FuzzTarget::accepts(std::string_view input) const {
  set_log(LogTarget::nowhere, LogLevel::error);
  try {
    parse(input);
    return true;
  } catch (const Error&) {
    return false;
  }
}

std::span<const FuzzTarget> fuzz_targets() {
  static constexpr auto kTargets = std::to_array<FuzzTarget>({
      {"label", parse_label, label_samples},
      {"shard_header", parse_shard_header, shard_header_samples},
      {"commit_record", parse_commit_record, commit_record_samples},
      {"checkpoint", parse_checkpoint, checkpoint_samples},
      {"journal", parse_journal, journal_samples},
      {"sealed", parse_sealed, sealed_samples},
      {"credential", parse_credential, credential_samples},
      {"metadata", parse_metadata, metadata_samples},
      {"run", parse_run, run_samples},
      {"stream", parse_stream, stream_samples},
      {"code", parse_code, code_samples},
      {"spec", parse_spec, spec_samples},
      {"control_message", parse_control_message, control_message_samples},
#ifdef MENDFS_BUCKETS
      {"bucket", parse_bucket_input, bucket_samples},
#endif
  });
  return kTargets;
}

}  // namespace mendfs

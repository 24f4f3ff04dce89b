#include <sys/stat.h>

#include <set>

#include "fs/disk/label.h"
#include "fs/meta/replica_cipher.h"
#include "fs/shard/shard_cipher.h"
#include "tests/pool/pool_fixture.h"

namespace mendfs {
namespace {

using namespace std::string_view_literals;

Credential credential_of(std::string_view text) { return Credential(Secret(as_bytes(text))); }

KeySlot slot_for(const Keys& keys, std::string_view text) {
  const Credential credential = credential_of(text);
  return wrap_keys(keys, credential, credential.kind(), kLeastKeyCost);
}

TEST(Key, APassphraseOpensHoweverItWasSaved) {
  const KeySlot slot = slot_for(*Keys::generate(), "caf\u00e9 \ud55c\r\n");
  EXPECT_EQ(slot.kind, KeyKind::passphrase);
  for (const std::string_view same :
       {"caf\u00e9 \ud55c"sv, "caf\u00e9 \ud55c\n"sv, "cafe\u0301 \u1112\u1161\u11ab\r\n"sv,
        "\ufeffcaf\u00e9 \ud55c\n\n"sv, "\xff\xfe\x63\0\x61\0\x66\0\xe9\0 \0\x5c\xd5\r\0\n\0"sv}) {
    EXPECT_TRUE(unwrap_keys(slot, credential_of(same))) << same;
  }
  for (const std::string_view other : {"cafe \ud55c"sv, "caf\u00e9 \ud55c "sv, "Caf\u00e9 \ud55c"sv,
                                       "caf\u00e9 \ud55c\nx"sv, ""sv}) {
    EXPECT_FALSE(unwrap_keys(slot, credential_of(other))) << other;
  }
  EXPECT_THROW((void)credential_of("\r\n").kind(), Error);
}

TEST(Key, EveryByteOfAKeyFileCounts) {
  for (const std::string_view key : {"a\0b\n"sv, "one\ntwo\n"sv, "\x80z\n"sv}) {
    const KeySlot slot = slot_for(*Keys::generate(), key);
    EXPECT_EQ(slot.kind, KeyKind::key_file);
    EXPECT_TRUE(unwrap_keys(slot, credential_of(key)));
    EXPECT_FALSE(unwrap_keys(slot, credential_of(key.substr(0, key.size() - 1))));
    EXPECT_FALSE(unwrap_keys(slot, credential_of(std::string(key) + "\n")));
  }
}

TEST(Key, ARecoveryKeyForgivesItsCopyist) {
  const KeySlot slot =
      wrap_keys(*Keys::generate(), credential_of("0123-4567-89AB-CDEF-GHJK-MNPQ-RSTV-WXYZ"),
                KeyKind::recovery);
  EXPECT_TRUE(unwrap_keys(slot, credential_of("ol23 4567 89ab cdefghjk-mnpq-rstv-wxyz\n")));
  EXPECT_FALSE(unwrap_keys(slot, credential_of("1123-4567-89AB-CDEF-GHJK-MNPQ-RSTV-WXYZ")));
}

TEST(Key, IsNotBlamedForACreationThatWasCutShort) {
  try {
    Keyholder(credential_of("right")).unlock({}, {}, "disk");
    ADD_FAILURE();
  } catch (const Error& error) {
    EXPECT_EQ(error.code(), EINVAL);
  }
}

TEST(Key, ASlotCannotAskForAnyCost) {
  for (const KeyCost cost : {KeyCost{17, 8}, KeyCost{1, 1024 * 1024 + 1}, KeyCost{0, 8}}) {
    KeySlot slot = slot_for(*Keys::generate(), "x");
    slot.cost = cost;
    Encoder out;
    encode_key_slot(out, slot);
    const std::string bytes = out.take();
    Decoder in(bytes, "slot");
    EXPECT_THROW(decode_key_slot(in), Error);
  }
}

TEST(SealedFile, ALogIsReadPastDamageAndTakesNoFrameOfItsNamesake) {
  const FileCipher cipher(Keys::generate(), DiskId{1}, "7.log");
  const auto write = [&](char first) {
    LogSealer sealer(cipher);
    std::string log;
    for (char i = 0; i < 4; ++i) log += sealer.add(std::string(10, static_cast<char>(first + i)));
    return log;
  };
  std::string log = write('a');
  const size_t frame = log.size() / 4;
  log.replace(frame, frame, write('A'), frame, frame).pop_back();
  const std::vector<LogStretch> stretches = unseal_log(cipher, log);
  ASSERT_EQ(stretches.size(), 2);
  EXPECT_EQ(stretches[0].bytes, "aaaaaaaaaa");
  EXPECT_EQ(stretches[1].offset, 20);
  EXPECT_EQ(stretches[1].bytes, "cccccccccc");
}

TEST(SealedFile, ABadSectorOfATableCostsNoOther) {
  SimIo io;
  const std::string disk = io.add_disks(1)[0];
  const FileCipher cipher(Keys::generate(), DiskId{1}, "7.sst");
  const std::string plain(4 * kBlockBytes, 'p');
  std::string table = TableSealer(cipher).add(plain, true);
  // The first is of a namesake, and the third of another place.
  table.replace(0, kBlockBytes, TableSealer(cipher).add(plain, true), 0, kBlockBytes);
  table.replace(2 * kBlockBytes, kBlockBytes, table.substr(kBlockBytes, kBlockBytes));
  const auto open = [&](std::string_view bytes) {
    auto file = io.open_directory(disk)->open("t", OpenMode::create, Caching::buffered);
    write_at(*file, 0, as_bytes(bytes));
    return open_sealed(std::move(file), cipher);
  };
  EXPECT_EQ(open(table.substr(0, 2 * kBlockBytes))->size(), 0);
  const auto file = open(table);
  EXPECT_EQ(file->size(), plain.size());
  std::array<uint8_t, 100> some{};
  for (const uint64_t sector : {0, 2}) EXPECT_THROW(file->read(sector * kBlockBytes, some), Error);
  for (const uint64_t sector : {1, 3}) {
    EXPECT_EQ(file->read(sector * kBlockBytes, some), some.size());
    EXPECT_EQ(as_text(some), plain.substr(0, some.size()));
  }
}

TEST(SealedFile, AShardIsTheSameWithOrWithoutRoomForACopy) {
  SimIo io;
  const std::string disk = io.add_disks(1)[0];
  const auto directory = io.open_directory(disk);
  directory->make_directory(kShardDirectory);
  const auto scheme = std::make_shared<Scheme>(CodeId{1}, Code::from_spec("rs:k=1,m=1"), true);
  const Buffer body(4 * kMiB + kBlockBytes);
  std::ranges::fill(body.span(), 7);
  const StripeLayout layout(scheme->shape(StripeId{1}, body.size()), scheme);
  const SharedKeys keys = Keys::generate();
  const auto write = [&](bool roomy) {
    const ShardImage image(keys->pool(), keys, layout, 0, {body.span()}, nullptr);
    (void)image.write_draft(*directory, roomy);
    return io.contents(disk, image.name().draft_path());
  };
  const std::string whole = write(true);
  EXPECT_EQ(whole.size(), layout.file_bytes());
  EXPECT_TRUE(write(false) == whole);
  // Other contents, as of mended parity, get another key for every block.
  body.data()[0] = 8;
  EXPECT_NE(write(true).substr(whole.size() - 16), whole.substr(whole.size() - 16));
}

class Encrypted : public PoolTest {
 protected:
  void create_with(std::string_view passphrase, int count = 6, const std::string& spec = "4+2") {
    for (int i = 0; i < count; ++i) new_disk();
    CreateOptions creation{.members = options.members, .spec = spec, .shard_bytes = kShardBytes};
    creation.members.keys = keys;
    creation.key_slots = {slot_for(*keys, passphrase)};
    Pool::create(disks, creation);
    give(passphrase);
    open();
  }

  void give(std::string_view passphrase) {
    options.members.keyholder = std::make_shared<Keyholder>(credential_of(passphrase));
  }

  // Zero if it opens. A refusal must write nothing.
  int refusal_from(const std::vector<std::string>& named) {
    close();
    io->reset_counters();
    try {
      pool = Pool::open(named, options);
      return 0;
    } catch (const Error& error) {
      EXPECT_EQ(io->counters().changes, 0);
      return error.code();
    }
  }

  void forge_labels(const std::string& disk, const std::function<void(Roster&)>& change) {
    for (const char* name : {"label.0", "label.1"}) {
      const std::string before = io->contents(disk, name);
      Label label = decode_label(before);
      change(label.roster);
      io->set_contents(disk, name, encode_label(label));
    }
  }

  void expect_nowhere(const std::vector<std::string>& texts) {
    for (const std::string& disk : disks) {
      for (const std::string& name : io->files(disk)) {
        const std::string bytes = io->contents(disk, name);
        for (const std::string& text : texts) {
          EXPECT_EQ(bytes.find(text), std::string::npos) << text << " in " << disk << "/" << name;
        }
      }
    }
  }

  // Whatever can be read is what the model has.
  void expect_no_wrong_byte() {
    for (const auto& [name, expected] : model) {
      try {
        const auto file = pool->tree().lookup(kRootInode, name);
        if (!file) continue;
        std::vector<uint8_t> actual(file->size);
        actual.resize(pool->tree().read(file->id, 0, actual));
        EXPECT_TRUE(actual == expected) << name;
      } catch (const Error& error) {
        EXPECT_EQ(error.code(), EIO);
      }
    }
  }

  SharedKeys keys = Keys::generate(random() % 2 == 0 ? Algorithm::aes_gcm : Algorithm::chacha_poly);
};

TEST_F(Encrypted, NothingShowsOnTheMembersEvenAfterACrash) {
  create_with("open sesame");
  constexpr uint32_t kTellingSize = 0x21357;
  std::vector<std::string> secrets{"open sesame", std::string(as_text(keys->master())),
                                   Encoder().u32(kTellingSize).take().append("\0\0"sv)};
  const auto put = [&](const std::string& name, uint64_t size) {
    write(name, size);
    secrets.push_back(name);
    secrets.emplace_back(as_text(model[name]).substr(size / 2, 12));
  };
  put("in a shard", kTellingSize);
  pool->store().log().flush();
  put("in a checkpoint", 100);
  close();
  open();
  put("in a log", 100);
  pool->store().log().commit();
  io->cut_power();
  expect_nowhere(secrets);
  crash();
  expect_healthy();
  close();
  expect_nowhere(secrets);
}

TEST_F(Encrypted, ARefusedKeyCostsNoWrite) {
  create_with("right");
  give("wrong");
  EXPECT_EQ(refusal_from(disks), EKEYREJECTED);
  options.members.keyholder = nullptr;
  EXPECT_EQ(refusal_from(disks), ENOKEY);
  io->unplug(disks[5]);
  const Json locked = ask_unmounted({{"verb", "status"}}, 1);
  EXPECT_EQ(locked["state"], "locked");
  EXPECT_EQ(locked["disks"][0]["state"], "online");
  EXPECT_EQ(locked["disks"][5]["state"], "missing");
}

TEST_F(Encrypted, LabelsThatDenyEncryptionAreNotBelieved) {
  create_with("key");
  close();
  const auto deny = [](Roster& roster) {
    roster.read_features &= ~kEncryptionFeature;
    roster.settled.epoch = roster.stamp.epoch += 5;
  };
  forge_labels(disks[0], deny);
  ASSERT_EQ(refusal_from(disks), 0);
  EXPECT_TRUE(pool->members().keys());
  EXPECT_EQ(disk_status(disks[0])["problem"], "its label is damaged");
  close();
  for (const std::string& disk : disks) forge_labels(disk, deny);
  give("key");
  EXPECT_EQ(refusal_from(disks), EINVAL);
}

TEST_F(Encrypted, OneSoundCopyOfALabelKeepsTheSlots) {
  create_with("key");
  close();
  for (const std::string& disk : disks) {
    Label label = decode_label(io->contents(disk, "label.0"));
    label.roster.key_slots[0].wrapped[0] ^= 1;
    io->set_contents(disk, "label.0", encode_label(label));
  }
  give("key");
  ASSERT_EQ(refusal_from(disks), 0);
  ask({{"verb", "fsck"}, {"repair", true}}, 1);
  expect_healthy();
}

TEST_F(Encrypted, AStaleDiskRevivesNoSlotAndLosesIt) {
  create_with("old");
  put_stripes("a", 1);
  const std::string wrapped = pool->members().key_slots()[0].wrapped;
  EXPECT_THROW(pool->members().remove_key_slot(1), Error);
  io->unplug(disks[5]);
  pool->tick();
  EXPECT_EQ(pool->members().add_key_slot(slot_for(*keys, "new")), 2);
  EXPECT_EQ(ask({{"verb", "key"}, {"remove", 1}})["notes"].size(), 1);
  close();
  io->plug(disks[5]);
  give("old");
  EXPECT_EQ(refusal_from({disks[5]}), EKEYREVOKED);
  give("new");
  ASSERT_EQ(refusal_from({disks[5]}), 0);
  expect_contents();
  expect_nowhere({wrapped});
}

TEST_F(Encrypted, SwappedBlocksAndShardsAreHealed) {
  create_with("key");
  put_stripes("a", 3);
  close();
  // Two blocks with their tags, and two whole shards.
  std::string bytes = io->contents(disks[0], shards(disks[0])[0]);
  for (const auto& [start, unit] :
       {std::pair{kShardHeaderBytes, uint64_t{kTagBytes}}, {kBlockBytes, kBlockBytes}}) {
    std::swap_ranges(&bytes[start], &bytes[start + unit], &bytes[start + unit]);
  }
  io->set_contents(disks[0], shards(disks[0])[0], bytes);
  const std::string second = io->contents(disks[1], shards(disks[1])[1]);
  io->set_contents(disks[1], shards(disks[1])[1], io->contents(disks[1], shards(disks[1])[2]));
  io->set_contents(disks[1], shards(disks[1])[2], second);
  open();
  expect_contents();
  serve(*pool, {{"verb", "fsck"}, {"repair", true}});
  expect_healthy();
  EXPECT_TRUE(io->contents(disks[1], shards(disks[1])[1]) == second);
}

TEST_F(Encrypted, ABadSectorOnEveryDiskLosesNothing) {
  create_with("key", 6, "rs:k=4,m=2");
  put_stripes("a", 1);
  close();
  for (size_t i = 0; i < disks.size(); ++i) {
    io->flip_bit(disks[i], shards(disks[i])[0], 70);
    io->flip_bit(disks[i], shards(disks[i])[0], (1 + i) * kBlockBytes);
  }
  open();
  expect_contents();
}

// Both copies go on with files of the same names, sizes and stripes, but other bytes.
TEST_F(Encrypted, ACopySharesNoKeystreamAndItsFilesGiveNoWrongByte) {
  create_with("key", 3, "2+1");
  write("tail", 100);
  close();
  const auto origin = io->snapshot();
  const auto go_on = [&] {
    for (const std::string& disk : disks) io->restore(*origin, disk);
    open();
    for (const char* name : {"a", "b"}) {
      write(name, 3 * kShardBytes);
      if (name[0] != 'a') continue;
      close();
      open();
    }
    pool->store().log().flush();
    io->cut_power();
    pool.reset();
    io->power_on();
    return io->snapshot();
  };
  const auto theirs = go_on();
  const auto ours = go_on();

  std::set<std::string> seen;
  for (const auto& copy : {theirs, ours}) {
    for (const std::string& disk : disks) {
      for (const std::string& name : copy->files(disk, "shards/")) {
        const std::string bytes = copy->contents(disk, name);
        for (size_t at = kBlockBytes; at < bytes.size(); at += kBlockBytes) {
          // The tail is the same in both, and so is padding.
          EXPECT_TRUE(seen.insert(bytes.substr(at, 16)).second) << name << " at " << at;
        }
      }
    }
  }

  options.members.read_only = true;
  for (const char* part : {"shards/", ".sst", ".log", "MANIFEST", ".run", "head"}) {
    SCOPED_TRACE(part);
    for (const std::string& disk : disks) {
      io->restore(*ours, disk);
      const auto from = theirs->files(disk, part);
      const auto to = ours->files(disk, part);
      for (size_t i = 0; i < std::min(from.size(), to.size()); ++i) {
        io->set_contents(disk, to[i], theirs->contents(disk, from[i]));
      }
    }
    if (const int code = refusal_from(disks)) {
      EXPECT_TRUE(code == EIO || code == ENXIO) << code;
    } else {
      expect_no_wrong_byte();
      pool.reset();
    }
  }
}

TEST_F(Encrypted, ShardsThatNoRecordNamesAreSalvaged) {
  create_with("key");
  close();
  const auto early = io->snapshot();
  open();
  put_stripes("a", 1);
  close();
  for (const std::string& disk : disks) {
    for (const char* name : {"meta", "checkpoint"}) io->restore(*early, disk, name);
  }
  options.members.read_only = options.accept_loss = options.salvage = options.thorough = true;
  open();
  Tree& tree = pool->tree();
  const InodeId found = tree.lookup(kRootInode, "lost+found").value().id;
  const std::string name = tree.list(found, 0, SIZE_MAX, Detail::names).back().name;
  std::vector<uint8_t> bytes(model["a"].size());
  EXPECT_EQ(tree.read(tree.lookup(found, name).value().id, 0, bytes), bytes.size());
  EXPECT_TRUE(bytes == model["a"]);
}

}  // namespace
}  // namespace mendfs

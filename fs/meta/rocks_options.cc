#include "fs/meta/rocks_options.h"

#include <rocksdb/cache.h>
#include <rocksdb/filter_policy.h>
#include <rocksdb/table.h>
#include <rocksdb/utilities/table_properties_collectors.h>
#include <rocksdb/version.h>

#include <utility>

#include "fs/meta/rocks_file_system.h"

namespace mendfs {

struct BlockCache {
  std::shared_ptr<rocksdb::Cache> blocks;
};

namespace {

using Mode = ReplicaOptions::Mode;

constexpr size_t kCacheBytes = 32 * kMiB;
constexpr int kCacheShardBits = 2;

class SilentLogger final : public rocksdb::Logger {
 public:
  SilentLogger() : Logger(rocksdb::InfoLogLevel::HEADER_LEVEL) {}
  using Logger::Logv;
  void Logv(const char*, va_list) override {}
};

// Sets an option that only some releases of RocksDB have. `options` must be of a template's type.
#define MENDFS_SET_IF_KNOWN(options, name, value) \
  if constexpr (requires { (options).name; }) (options).name = (value)

// RocksDB's defaults move on. These hold every release to the files that 7.8 writes and reads.
void pin_table_format(auto& table) {
  table.format_version = 5;
  table.checksum = rocksdb::kXXH3;
  table.index_type = rocksdb::BlockBasedTableOptions::kBinarySearch;
  table.data_block_index_type = rocksdb::BlockBasedTableOptions::kDataBlockBinarySearch;
  table.block_size = 4 * kKiB;
  table.block_restart_interval = 16;
  table.index_block_restart_interval = 1;
  table.use_delta_encoding = true;
  table.enable_index_compression = true;
  table.block_align = false;
  table.whole_key_filtering = true;
  table.partition_filters = false;
  table.optimize_filters_for_memory = false;
  MENDFS_SET_IF_KNOWN(table, separate_key_value_in_data_block, false);
  MENDFS_SET_IF_KNOWN(table, super_block_alignment_size, 0);
  MENDFS_SET_IF_KNOWN(table, uniform_cv_threshold, -1);
}

void pin_database_format(auto& options) {
  options.compression = rocksdb::kLZ4Compression;
  options.bottommost_compression = rocksdb::kDisableCompressionOption;
  options.compaction_style = rocksdb::kCompactionStyleLevel;
  options.num_levels = 7;
  options.enable_blob_files = false;
  // A log holds write batches in the legacy record format, and nothing else.
  options.wal_compression = rocksdb::kNoCompression;
  options.recycle_log_file_num = 0;
  MENDFS_SET_IF_KNOWN(options, track_and_verify_wals, false);
  MENDFS_SET_IF_KNOWN(options, async_wal_precreate, false);
  options.track_and_verify_wals_in_manifest = false;
  options.write_dbid_to_manifest = false;
  MENDFS_SET_IF_KNOWN(options, write_identity_file, true);
  MENDFS_SET_IF_KNOWN(options, reuse_manifest_on_open, false);
  MENDFS_SET_IF_KNOWN(options, optimize_manifest_for_recovery, false);
}

// No range is ever deleted. But while RocksDB looks out for that, releases from 7.7 to 8.5 end a
// scan early, without an error, at a table whose first block cannot be read.
void report_every_error(auto& options) {
  MENDFS_SET_IF_KNOWN(options, ignore_range_deletions, true);
}

#undef MENDFS_SET_IF_KNOWN

rocksdb::BlockBasedTableOptions table_options(const ReplicaOptions& chosen) {
  rocksdb::BlockBasedTableOptions table;
  pin_table_format(table);
  // A bad block then hides no key beyond its own last, where another replica may have to go on.
  table.index_shortening = rocksdb::BlockBasedTableOptions::IndexShorteningMode::kNoShortening;
  // A large tail record then shares its block, and its damage, with no other.
  table.block_size_deviation = 100;
  if (chosen.mode != Mode::tables) table.filter_policy.reset(rocksdb::NewBloomFilterPolicy(10));
  if (chosen.mode == Mode::verify) {
    table.no_block_cache = true;
  } else {
    table.block_cache = chosen.cache->blocks;
    table.cache_index_and_filter_blocks = true;
    table.pin_l0_filter_and_index_blocks_in_cache = true;
  }
  return table;
}

}  // namespace

std::shared_ptr<BlockCache> make_block_cache(const MemoryLimit& memory) {
  return std::make_shared<BlockCache>(
      rocksdb::NewLRUCache(memory.part(kCacheBytes), kCacheShardBits));
}

rocksdb::Options rocks_options(const ReplicaOptions& chosen, rocksdb::Env* env) {
  rocksdb::Options options;
  pin_database_format(options);
  options.env = env;
  options.info_log = std::make_shared<SilentLogger>();
  options.create_if_missing = chosen.mode == Mode::create;
  options.wal_recovery_mode = rocksdb::WALRecoveryMode::kPointInTimeRecovery;
  options.verify_sst_unique_id_in_manifest = true;
  options.stats_dump_period_sec = options.stats_persist_period_sec = 0;
  options.skip_stats_update_on_db_open = true;
  options.avoid_flush_during_shutdown = true;
  options.allow_concurrent_memtable_write = false;
  options.max_open_files = 100;
  options.table_cache_numshardbits = 0;
  options.max_file_opening_threads = 1;
  options.max_manifest_file_size = 128 * kKiB;
  options.compaction_readahead_size = 512 * kKiB;

  options.table_factory.reset(rocksdb::NewBlockBasedTableFactory(table_options(chosen)));
  options.write_buffer_size = chosen.buffer_bytes;
  options.target_file_size_base = chosen.buffer_bytes;
  options.max_bytes_for_level_base = kLevel0Files * chosen.buffer_bytes;
  options.level0_file_num_compaction_trigger = kLevel0Files;
  options.level_compaction_dynamic_level_bytes = true;
  // Scans slow down over long runs of erased keys.
  options.table_properties_collector_factories.push_back(
      rocksdb::NewCompactOnDeletionCollectorFactory(16384, 8192));
  // A table that cannot be opened then fails only the reads that need it.
  options.paranoid_checks = chosen.mode != Mode::tables;
  // A compaction that meets a bad block stops all writing.
  options.disable_auto_compactions = chosen.damaged || chosen.resting;
  if (chosen.run_inline) {
    options.write_buffer_size = kGiB;
    options.arena_block_size = 64 * kKiB;
    options.disable_auto_compactions = true;
  } else {
    options.memtable_whole_key_filtering = true;
    options.memtable_prefix_bloom_size_ratio = 0.02;
  }
  return options;
}

rocksdb::ReadOptions read_options(bool bulk) {
  rocksdb::ReadOptions options;
  report_every_error(options);
  options.fill_cache = !bulk;
  options.readahead_size = bulk ? 256 * kKiB : 0;
  return options;
}

rocksdb::Status open_rocks(const rocksdb::Options& options, bool writable,
                           std::unique_ptr<rocksdb::DB>& db) {
#if ROCKSDB_MAJOR >= 10
  std::unique_ptr<rocksdb::DB> opened;
#else
  rocksdb::DB* opened = nullptr;
#endif
  rocksdb::Status status = writable ? rocksdb::DB::Open(options, kRocksPath, &opened)
                                    : rocksdb::DB::OpenForReadOnly(options, kRocksPath, &opened);
  db = std::unique_ptr<rocksdb::DB>(std::exchange(opened, nullptr));
  return status;
}

void enable_file_deletions(rocksdb::DB* db) {
#if ROCKSDB_MAJOR >= 9
  (void)db->EnableFileDeletions();
#else
  (void)db->EnableFileDeletions(false);
#endif
}

}  // namespace mendfs

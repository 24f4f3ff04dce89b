#!/bin/bash
# Pools that released formats wrote still open whole, rebuild and take writes.
# timeout: 900 (CI also runs it emulated)
source "$(dirname "$0")/lib.sh"
source "$ROOT/tests/fixtures/describe.sh"

expect_as_written() { expect_exit 0 diff expected <(describe_fixture "$MNT"); }

# still_opens ARCHIVE
still_opens() {
  need_root # The files in the pools belong to several users.
  tar -xf "$ROOT/tests/fixtures/$1.tar.xz"
  DISKS=("$SCRATCH"/d[0-9]*)
  mount_pool -o ro
  expect_as_written
  remount_pool # Teaches the labels their new paths.
  unmount_pool
  expect_healthy

  wipe_disk "${DISKS[0]}"
  rebuild_onto "${DISKS[0]}"
  expect_json '.bytes_rebuilt > 0'
  expect_healthy
  # With two others gone, the rebuilt member has to serve.
  rm -r "${DISKS[@]:1:2}"
  mount_pool -o degraded
  expect_as_written
  random_file new 2M
  cp new "$MNT/"
  remount_pool -o ro
  cmp new "$MNT/new"
}

format_1_rs() { still_opens format-1/rs; }
format_1_st() { still_opens format-1/st; }
format_1_st_wide_field() { still_opens format-1/st-wide-field; }
format_1_piggyback_first() { still_opens format-1/piggyback-first; }
format_1_piggyback_second() { still_opens format-1/piggyback-second; }
format_1_msr_piggyback() { still_opens format-1/msr-piggyback; }
format_1_lineback() { still_opens format-1/lineback; }
inode_flags() {
  need_command lsattr
  still_opens inode-flags/rs
  # Before Linux 6.6 no birth time reaches a program.
  printf '%s\n' 6.6 "$(uname -r)" | sort -VC || return 0
  expect_exit 0 diff expected-flags <(describe_flags_and_births "$MNT" | grep -v ' \./new')
}

fill_by_shard_st() { still_opens fill-by-shard/st; }
fill_by_shard_piggyback() { still_opens fill-by-shard/piggyback-first; }

ssd_members() {
  still_opens ssd-members/rs-with-ssds
  expect_equal "$(read_features)" 7 "features"
  expect_exit 1 mendfs status --json "$MNT"
  expect_json '[.disks[] | select(.metadata) | .role] == ["ssd", "ssd", "ssd"]'
}

# Their names begin so that they also run on the other processors.
format_encrypted_aes() { still_unlocks aes AES-256-GCM; }
format_encrypted_chacha() { still_unlocks chacha ChaCha20-Poly1305; }
still_unlocks() {
  printf 'caf\xc3\xa9 fixture' >key
  use_key_file "$SCRATCH/key"
  still_opens "encryption/encrypted-$1"
  expect_exit 1 mendfs status --json "$MNT"
  expect_json ".cipher == \"$2\""
}

format_snapshots() {
  still_opens snapshots/rs-with-snapshots
  expect_equal "$(read_features)" 11 "features"
  expect_exit 0 diff expected-snapshots <(describe_fixture "$MNT/.snapshots")
  expect_exit 0 mendfs snapshot diff "$MNT" first second
  expect_output 'removed  /fifo' '/soft -> /folder/renamed' 'modified /large' 'added    /passing'
  remount_pool -o degraded
  expect_exit 0 mendfs snapshot rollback "$MNT" first
  expect_exit 0 mendfs snapshot delete "$MNT" second
  cmp "$MNT/large" "$MNT/.snapshots/first/large"
}

format_compression() {
  still_opens compression/rs-compressed
  expect_equal "$(read_features)" 19 "features"
  expect_exit 1 mendfs status --json "$MNT"
  expect_json '.compression | .setting == "zstd" and .file_bytes > 800000'
}

# From the label, and from the header of each shard.
read_features() { od -An -tu8 --endian=big -j12 -N8 "${DISKS[0]}/label.0" | tr -d ' '; }
piece_sizes() { shard_files "${DISKS[@]}" | xargs -n1 od -An -tu4 --endian=big -j64 -N4; }
old_shards() { piece_sizes | awk '$1 != 0' | wc -l; }

format_1_stays_until_upgraded_or_converted() {
  need_root
  tar -xf "$ROOT/tests/fixtures/format-1/st.tar.xz"
  DISKS=("$SCRATCH"/d[0-9]*)
  random_file new 2M
  mount_pool
  cp new "$MNT/before"
  unmount_pool
  expect_equal "$(read_features)" 0 "features"
  expect_equal "$(old_shards)" "$(piece_sizes | wc -l)" "old shards"

  local old
  old=$(old_shards)
  expect_exit 0 mendfs upgrade --json "${DISKS[0]}"
  expect_json '.upgraded and (.notes[0] | contains("mendfs convert"))'
  expect_equal "$(read_features)" 2 "features"
  mount_pool
  cp new "$MNT/after"
  sync "$MNT/after"
  expect_equal "$(old_shards)" "$old" "old shards"
  expect_exit 0 mendfs convert --json "$MNT"
  expect_json '.bytes_rewritten > 0 and .code == "st:k=4,m=2,alpha=8"'
  remount_pool
  expect_equal "$(old_shards)" 0 "old shards"
  cmp new "$MNT/before"
  cmp new "$MNT/after"
  rm "$MNT/before" "$MNT/after"
  expect_as_written
  expect_exit 0 mendfs convert --json "$MNT"
  expect_json '.bytes_rewritten == 0'
  expect_exit 0 mendfs upgrade --json "$MNT"
  expect_json '.upgraded == false and .notes == []'
}

run_scenarios format_snapshots format_compression format_encrypted_{aes,chacha} \
  inode_flags ssd_members fill_by_shard_{st,piggyback} format_1_stays_until_upgraded_or_converted \
  format_1_{rs,st,st_wide_field,piggyback_first,piggyback_second,msr_piggyback,lineback}

#!/bin/bash
# What the devices deliver during a rebuild, by the kernel's own counters and with cold caches.
source "$(dirname "$0")/lib.sh"

write_large_file() { random_file expected/large "$1"; }
write_small_files() { head -c "$1" /dev/urandom | split -a 5 -b 10000 - expected/file-; }

# measure K M LIMIT WRITER BYTES
measure() {
  local k=$1 m=$2 lost survivors=() dir before read
  make_loop_disks $((k + m)) "$(sized 128M 2G)"
  SHARD_SIZE=$(sized 1M default) create_pool --parity "$m"
  mount_pool
  mkdir expected
  "$4" "$5"
  cp -a expected/. "$MNT"
  # Copying a metadata replica is no part of the figure.
  lost=$(disks_where '.metadata | not' | tail -n 1)
  unmount_pool

  wipe_disk "$lost"
  revive_disk "${DISKS[@]}"
  for dir in "${DISKS[@]}"; do [[ $dir == "$lost" ]] || survivors+=("$dir"); done
  mount_pool
  before=$(device_bytes_read "${survivors[@]}")
  rebuild_onto "$lost"
  read=$(($(device_bytes_read "${survivors[@]}") - before))

  expect_at_most "$(ratio "$read" $((k * $(shard_bytes "$lost"))))" "$3" "device reads over k x rebuilt"
  expect_at_most "$(ratio "$read" "$(json .bytes_read)")" 1.05 "device reads over reported reads"
  expect_at_least "$(ratio "$read" "$(json .bytes_read)")" 0.95 "device reads over reported reads"
  expect_contents_without "${survivors[@]:0:m}"
}

large_4_2() { measure 4 2 0.66 write_large_file "$(sized 48M 3G)"; }
large_10_4() { measure 10 4 0.41 write_large_file "$(sized 140M 4480M)"; }
small_files_4_2() { measure 4 2 0.66 write_small_files "$(sized 48M 1GB)"; }
small_files_10_4() {
  is_full || skip "needs MENDFS_FULL=1"
  measure 10 4 0.41 write_small_files 1GB
}

run_scenarios large_4_2 large_10_4 small_files_4_2 small_files_10_4

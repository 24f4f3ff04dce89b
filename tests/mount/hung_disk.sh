#!/bin/bash
# One disk hangs, crawls or turns read-only: reads, writes and `status` go on after a bounded wait.
source "$(dirname "$0")/lib.sh"

# The disk would hold a caller for many minutes, so this bound is far from both outcomes.
bounded() { expect_exit 0 timeout 60 "$@"; }

# A cold pool. SICK is a disk that holds metadata.
pool_with_short_patience() {
  make_loop_disks 6 128M
  small_pool 12
  fill_tree expected/b 12
  SICK=$(disks_where .metadata | sed -n 1p)
  unmount_pool
  revive_disk "${DISKS[@]}"
  mount_pool -o timeout=3
}

expect_work_goes_on() {
  bounded diff -r expected/a "$MNT/a"
  bounded cp -a expected/b "$MNT"
  bounded sync "$MNT/b/big"
  capture timeout 60 "$MENDFS" status --json "$MNT"
  expect_json '.can_lose >= 1'
}

expect_recovery() {
  await_healthy
  expect_healthy
  expect_contents_without "${DISKS[@]: -2}"
}

writes_hang() {
  pool_with_short_patience
  freeze_disk "$SICK"
  expect_work_goes_on
  expect_equal "$(disks_where '.state != "online"')" "$SICK" "offline disk"
  thaw_disk "$SICK"
  expect_recovery
}

# slowed_to RATE
slowed_to() {
  need_throttle
  pool_with_short_patience
  throttle_disk "$SICK" "$1" "$1"
  expect_work_goes_on
  throttle_disk "$SICK" 0 0
  expect_recovery
}
reads_and_writes_hang() { slowed_to 100; }
disk_crawls() { slowed_to 30000; }

# Small reads of open shard files take a short cut, which must not wait for the disk either.
small_reads_hang() {
  local block
  need_throttle
  pool_with_short_patience
  cmp expected/a/big "$MNT/a/big"
  throttle_disk "$SICK" 100 100
  for ((block = 0; block < 3000; block += 97)); do
    bounded dd if="$MNT/a/big" of=got iflag=direct bs=4K skip=$((3000 - block)) count=1
    cmp got <(dd if=expected/a/big bs=4K skip=$((3000 - block)) count=1 status=none)
  done
  expect_work_goes_on
  throttle_disk "$SICK" 0 0
  expect_recovery
}

sick_is() { status_is ".disks[] | select(.path == \"$SICK\") | $1"; }

syncs_until_sick_is() {
  dd if=/dev/zero of="$MNT/log" bs=1K count=1 conv=fsync status=none
  sick_is "$1"
}

slow_disk_loses_its_replica() {
  is_full || skip "takes a minute, and ailing_test has the same course"
  need_throttle
  make_loop_disks 4 64M
  small_pool 1
  SICK=$(disks_where .metadata | sed -n 1p)
  throttle_disk "$SICK" 4096 4096
  eventually 120 syncs_until_sick_is '.state == "slow" and (.metadata | not)'
  expect_json '.exit_status == 1 and .metadata.replicas == 3'
  throttle_disk "$SICK" 0 0
  eventually 60 sick_is '.state == "online"'
}

# Newer kernels then refuse writes without calling the filesystem read-only.
ext4_stops_writing_after_an_error() {
  local trigger
  make_loop_disks 4 64M
  small_pool 1
  SICK=$(disks_where .metadata | sed -n 1p)
  trigger=/sys/fs/ext4/$(basename "$(findmnt --noheadings --output SOURCE "$SICK")")/trigger_fs_error
  [[ -w $trigger ]] || skip "cannot raise an error in ext4"
  mount -o remount,errors=remount-ro "$SICK"
  echo test >"$trigger"
  sick_is '.state == "read-only"' || fail "$(last_output)"
  put_tree b 1
  eventually 20 sick_is '.metadata | not'
  expect_contents
}

run_scenarios small_reads_hang writes_hang reads_and_writes_hang disk_crawls \
  slow_disk_loses_its_replica ext4_stops_writing_after_an_error

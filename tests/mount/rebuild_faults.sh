#!/bin/bash
# Disks that fail in the middle of a rebuild.
source "$(dirname "$0")/lib.sh"
source "$ROOT/tests/support/rebuilds.sh"

start_rebuild_on_loop_disks() {
  need_command xfs_io
  make_loop_disks 6 128M
  pool_with_a_new_disk
  [[ $1 == unmounted ]] || mount_pool
  start_rebuild 4M
}

target_vanishes() {
  start_rebuild_on_loop_disks "$1"
  kill_disk "$TARGET"
  expect_failure finish_rebuild
  expect_output "$TARGET"
  make_dirs 1
  rebuild_onto "${DISKS[-1]}"
  expect_healthy
  [[ -z $DAEMON ]] || unmount_pool
  take_away "$TARGET"
  expect_contents_without "${DISKS[0]}" "${DISKS[1]}"
}
target_vanishes_mounted() { target_vanishes mounted; }
target_vanishes_unmounted() { target_vanishes unmounted; }

second_disk_dies() {
  start_rebuild_on_loop_disks "$1"
  kill_disk "${DISKS[0]}"
  # The new disk is complete, but the pool is still a disk short.
  expect_exit 1 finish_rebuild
  expect_json '.lost_files == [] and .can_lose == 1'
  [[ -z $DAEMON ]] || unmount_pool
  expect_contents_without "${DISKS[0]}" "${DISKS[1]}"
}
second_disk_dies_mounted() { second_disk_dies mounted; }
second_disk_dies_unmounted() { second_disk_dies unmounted; }

helper_gives_a_read_error() {
  local shard reads=read,pread64,preadv,preadv2
  need_command strace
  strace -o /dev/null true || skip "needs ptrace"
  pool_with_a_new_disk
  shard=$(shard_files "${DISKS[2]}" | sed -n 10p)
  # The leak checker needs ptrace for itself.
  ASAN_OPTIONS=$ASAN_OPTIONS:detect_leaks=0 expect_exit 0 \
    strace -f -o trace -P "$shard" -e "trace=$reads" -e "inject=$reads:error=EIO" \
    "$MENDFS" rebuild --json "$(pool)" --onto "$TARGET"
  grep -q INJECTED trace || fail "the rebuild never read $shard"
  expect_at_most "$(json .bytes_rebuilt)" $((LOST_BYTES + 600 * KIB)) "bytes rebuilt"
  expect_json '.bytes_read < 0.75 * .rs_bytes_read'
  expect_healthy
  expect_contents_without "${DISKS[0]}" "${DISKS[1]}"
}

run_scenarios target_vanishes_mounted target_vanishes_unmounted second_disk_dies_mounted \
  second_disk_dies_unmounted helper_gives_a_read_error

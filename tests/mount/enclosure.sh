#!/bin/bash
# All disks at once: their enclosure is reset, they are left alone, or the daemon is stopped.
source "$(dirname "$0")/lib.sh"

is_free() { umount "$1" 2>/dev/null; }

# Each stops, and comes back only once nothing holds it.
reset_disks() {
  local dir
  for dir in "${DISKS[@]}"; do eventually 30 is_free "$dir"; done
  for dir in "${DISKS[@]}"; do attach_disk "$dir"; done
}

programs_outlast_a_reset() {
  local writer reader
  make_loop_disks 6 64M
  small_pool 3
  fill_tree expected/b 3
  remount_pool -o timeout=120
  cmp expected/a/small/4097 "$MNT/a/small/4097"
  echo accepted >expected/note
  cp -a expected/note "$MNT"
  kill_disk "${DISKS[@]}"
  { cp -a expected/b "$MNT" && sync "$MNT/b/big"; } &
  writer=$!
  cmp expected/a/big "$MNT/a/big" &
  reader=$!
  eventually 20 status_is '[.disks[].state] | unique == ["missing"]'
  reset_disks
  wait "$writer"
  wait "$reader"
  await_healthy
  remount_pool
  expect_contents
  expect_healthy
}

waiting_ends_at_the_timeout() {
  make_loop_disks 3 64M
  create_pool
  mount_pool -o timeout=2
  put_tree a 1
  echo accepted >expected/note
  kill -STOP "$DAEMON"
  kill_disk "${DISKS[@]}"
  kill -CONT "$DAEMON"
  expect_exit 1 timeout 60 dd if="$MNT/a/big" of=/dev/null iflag=direct bs=64K
  reset_disks
  await_healthy
  cp -a expected/note "$MNT"
  expect_contents
}

an_unmount_waits_for_the_disks() {
  local unmount
  make_loop_disks 3 64M
  create_pool
  mount_pool -o timeout=120
  exec 3>"$MNT/note"
  sync "$MNT/note"
  kill_disk "${DISKS[0]}" "${DISKS[1]}"
  # The probe may come first, and then the write waits in place of the unmount.
  { echo accepted >&3 && exec 3>&- && eventually 20 mendfs unmount "$MNT" 2>/dev/null; } &
  unmount=$!
  exec 3>&-
  eventually 30 is_free "${DISKS[0]}"
  eventually 30 is_free "${DISKS[1]}"
  revive_disk "${DISKS[0]}" "${DISKS[1]}"
  wait "$unmount"
  await_daemon
  mount_pool
  expect_equal "$(<"$MNT/note")" accepted
}

a_pause_of_the_daemon_is_no_hung_disk() {
  local writer
  make_loop_disks 3 64M
  create_pool
  mount_pool -o timeout=3
  put_tree a 1
  freeze_disk "$(disks_where .metadata | sed -n 1p)"
  dd if=/dev/zero of="$MNT/late" bs=4K count=1 conv=fsync status=none &
  writer=$!
  sleep 0.3
  kill -STOP "$DAEMON"
  unstick "$SCRATCH"
  sleep 4
  kill -CONT "$DAEMON"
  wait "$writer"
  expect_exit 0 mendfs status "$MNT"
  ! grep 'is missing' "$LOG" || fail "a disk was blamed"
}

traffic() { echo "$(device_reads "${DISKS[@]}") reads, $(device_bytes_written "${DISKS[@]}") bytes written"; }

# ailing_test has the longer course, by an injected clock.
probes_and_status_ask_no_device() {
  local before dir
  make_loop_disks 3 64M
  create_pool
  mount_pool
  put_tree a 1
  sleep 0.5
  expect_exit 0 mendfs status "$MNT"
  # A remount evicts the names and inodes that are not in use, as a lack of memory would.
  kill -STOP "$DAEMON"
  for dir in "${DISKS[@]}"; do
    mount -o remount "$dir"
    sync -f "$dir"
    blockdev --flushbufs "$(findmnt -no SOURCE "$dir")"
  done
  before=$(traffic)
  kill -CONT "$DAEMON"
  sleep 2.5
  expect_exit 0 mendfs status --prometheus "$MNT"
  expect_exit 0 df "$MNT"
  sync -f "${DISKS[@]}"
  expect_equal "$(traffic)" "$before"
  take_away "${DISKS[2]}"
  eventually 20 grep -q 'is missing' "$LOG"
}

a_mirror_takes_writes_once_its_late_disk_is_there() {
  make_dirs 2
  create_pool
  take_away d1
  mount_pool
  expect_failure touch "$MNT/early"
  expect_output 'Read-only file system'
  bring_back d1
  eventually 20 touch "$MNT/late" 2>/dev/null
  put_tree a 1
  await_healthy
}

run_scenarios programs_outlast_a_reset waiting_ends_at_the_timeout an_unmount_waits_for_the_disks \
  a_pause_of_the_daemon_is_no_hung_disk probes_and_status_ask_no_device \
  a_mirror_takes_writes_once_its_late_disk_is_there

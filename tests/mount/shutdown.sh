#!/bin/bash
# No orderly way of ending a mount loses anything, not even the kernel's dirty pages.
source "$(dirname "$0")/lib.sh"

# write_and_hold COMMAND...: runs it while a writer has written to a file that it never closes.
write_and_hold() {
  local holder
  random_file expected/open 3M
  # Closing any copy of the descriptor would flush it, so one process writes and then waits.
  mkfifo feed
  dd if=feed of="$MNT/open" bs=64K status=none 2>/dev/null &
  holder=$!
  exec 8>feed
  cat expected/open >&8
  eventually 20 has_size "$MNT/open" $((3 * MIB))
  "$@"
  exec 8>&-
  wait "$holder" || true
}

has_size() { [[ $(stat -c %s "$1" 2>/dev/null) == "$2" ]]; }

signal_daemon() {
  kill "-$1" "$DAEMON"
  await_daemon
  ! is_mounted "$MNT" || fail "the mount outlived its daemon"
}

sigterm_keeps_dirty_pages() {
  small_pool
  write_and_hold signal_daemon TERM
  mount_pool
  cmp expected/open "$MNT/open"
  expect_healthy
}

detach_and_signal() {
  fusermount3 -uz "$MNT"
  signal_daemon TERM
}

sigterm_after_a_lazy_unmount_keeps_them_too() {
  small_pool
  write_and_hold detach_and_signal
  mount_pool
  cmp expected/open "$MNT/open"
}

dirsync_commits_each_name() {
  small_pool
  remount_pool -o dirsync
  mv "$MNT/a" "$MNT/b"
  crash_daemon
  mount_pool
  expect_same_tree expected/a "$MNT/b"
}

a_daemon_out_of_reach_is_not_taken_for_dead() {
  need_root
  small_pool
  unshare --net true || skip 'no network namespaces'
  expect_exit 2 unshare --net "$MENDFS" unmount "$MNT"
  expect_output 'network namespace'
  is_mounted "$MNT"
}

busy_unmount_is_refused() {
  small_pool
  write_and_hold expect_failure mendfs unmount "$MNT"
  remount_pool
  cmp expected/open "$MNT/open"
}

umount_then_mount_at_once() {
  local round
  need_fuse
  make_dirs 6
  create_pool
  for ((round = 0; round < $(sized 5 50); round++)); do
    mendfs mount "${DISKS[@]}" "$MNT"
    fill_tree "expected/$round" 4
    cp -a "expected/$round" "$MNT"
    if ((EUID == 0)); then umount "$MNT"; else fusermount3 -u "$MNT"; fi
  done
  mount_pool
  expect_contents
  expect_healthy
}

unmount_frees_the_disks() {
  need_command xfs_io
  make_loop_disks 6 64M
  create_pool
  mendfs mount "${DISKS[@]}" "$MNT"
  fill_tree expected/a
  cp -a expected/a "$MNT"
  mendfs unmount "$MNT"
  kill_disk "${DISKS[@]}"
  revive_disk "${DISKS[@]}"
  expect_contents_without "${DISKS[0]}" "${DISKS[3]}"
}

# The kernel gives the next mount the device number of the last, whose daemon may still be closing.
a_closing_daemon_is_not_taken_for_the_next() {
  local closing round
  small_pool
  closing=$DAEMON
  kill -STOP "$closing"
  fusermount3 -u "$MNT"
  DISKS=("$SCRATCH"/other{0..2})
  mkdir "${DISKS[@]}"
  create_pool
  for ((round = 0; round < 8; round++)); do
    mount_pool
    expect_exit 0 timeout 30 "$MENDFS" status "$MNT"
    expect_output other0
    unmount_pool
  done
  kill -CONT "$closing"
  wait "$closing"
}

run_scenarios sigterm_keeps_dirty_pages busy_unmount_is_refused umount_then_mount_at_once \
  unmount_frees_the_disks sigterm_after_a_lazy_unmount_keeps_them_too dirsync_commits_each_name \
  a_daemon_out_of_reach_is_not_taken_for_dead a_closing_daemon_is_not_taken_for_the_next

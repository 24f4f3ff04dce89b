#!/bin/bash
# A pool without room says so, loses nothing acknowledged, and can still delete and rebuild.
source "$(dirname "$0")/lib.sh"

# Writes numbered files until one is refused. Leaves the number acknowledged in FILES.
fill_up() {
  mkdir -p "$MNT/fill"
  for ((FILES = 0; ; FILES++)); do
    ((FILES < 2 * DISK_MIB)) || fail "the pool never filled"
    capture dd if=noise of="$MNT/fill/$FILES" bs=1M skip=$((FILES % 5)) count=4 conv=fsync
    ((STATUS == 0)) || break
  done
  expect_output 'No space left on device'
}

expect_acknowledged_files() {
  local n
  expect_same_tree expected/a "$MNT/a"
  for ((n = 0; n < FILES; n++)); do
    expect_exit 0 cmp -n 4M -i "0:$((n % 5))M" "$MNT/fill/$n" noise
  done
}

pool_on_small_disks() {
  DISK_MIB=$(sized 32 1024)
  make_loop_disks 6 "${DISK_MIB}M"
  random_file noise 8M
  small_pool
}

delete_frees_space() {
  local first
  pool_on_small_disks
  fill_up
  first=$FILES
  expect_at_least $((FILES * 4)) $((2 * DISK_MIB)) "MiB written"
  remount_pool
  expect_acknowledged_files
  rm -r "$MNT/fill"
  fill_up
  expect_at_least "$FILES" $((first * 9 / 10)) "files written after the delete"
  expect_healthy
}

rebuild_of_a_full_pool() {
  local lost
  pool_on_small_disks
  fill_up
  lost=$(disks_where .metadata | sed -n 1p)
  unmount_pool
  wipe_disk "$lost"
  mount_pool
  rebuild_onto "$lost"
  expect_healthy
  crash_daemon
  wipe_disk "${DISKS[@]: -2}"
  mount_pool
  expect_acknowledged_files
}

# another_program_fills FILTER: a disk that matches it, to the last block.
another_program_fills() {
  local crowded
  pool_on_small_disks
  put_tree doomed 16
  crowded=$(disks_where "$1" | sed -n 1p)
  expect_failure dd if=/dev/zero of="$crowded/lost+found/intruder" bs=64K
  sync "$crowded/lost+found/intruder"
  fill_up
  expect_at_least $((FILES * 4)) "$DISK_MIB" "MiB written beside the full disk"
  expect_exit 1 mendfs status "$MNT"
  remount_pool
  expect_acknowledged_files
  rm -r "$MNT/doomed"
  sync "$MNT"

  rm "$crowded/lost+found/intruder"
  eventually 30 dd if=noise of="$MNT/again" bs=1M conv=fsync status=none
  rebuild_onto
  expect_healthy
  crash_daemon
  wipe_disk "${DISKS[1]}" "${DISKS[4]}"
  mount_pool
  expect_acknowledged_files
  cmp noise "$MNT/again"
}
data_disk_is_filled() { another_program_fills '.metadata | not'; }
metadata_disk_is_filled() { another_program_fills .metadata; }

# The write can be neither sealed nor logged, and the attempt must leave room to mount and delete.
all_disks_are_filled_under_a_writer() {
  local disk
  make_loop_disks 6 32M tmpfs # It fills to its last page.
  random_file noise 512K
  small_pool
  put_tree doomed 16
  remount_pool
  dd if=noise of="$MNT/late" bs=512K count=1 oflag=direct status=none
  kill -STOP "$DAEMON"
  for disk in "${DISKS[@]}"; do expect_failure dd if=/dev/zero of="$disk/intruder" bs=64K; done
  kill -CONT "$DAEMON"
  # It fails, unless the timer's commit came before the disks were filled.
  capture sync "$MNT/late"
  crash_daemon
  mount_pool
  rm -r "$MNT/doomed"
  sync "$MNT"
  expect_same_tree expected/a "$MNT/a"
}

# Neither writer syncs, or looks at the result of close.
accepted_writes_are_kept() {
  local appends=0 size
  pool_on_small_disks
  touch "$MNT/log"
  expect_failure dd if=/dev/zero of="$MNT/big" bs=1M count=$((6 * DISK_MIB))
  expect_output "error writing" "No space left"
  size=$(stat -c %s "$MNT/big")
  while printf %4000s '' 2>/dev/null >>"$MNT/log"; do
    ((++appends < 100000)) || fail "the pool never filled"
  done
  remount_pool
  expect_exit 0 cmp -n "$size" "$MNT/big" /dev/zero
  expect_at_least "$(tr -cd ' ' <"$MNT/log" | wc -c)" $((appends * 4000)) "bytes in the log"
  expect_healthy
}

mapped_pages_use_a_reserve_and_then_read_as_errors() {
  need_command xfs_io
  pool_on_small_disks
  truncate -s 256K "$MNT/small"
  truncate -s "${DISK_MIB}M" "$MNT/large"
  fill_up
  expect_failure dd if=/dev/zero of="$MNT/rest" bs=64K
  xfs_io -c 'mmap -w 0 256k' -c 'mwrite -S 0x20 0 256k' "$MNT/small"
  xfs_io -c "mmap -w 0 ${DISK_MIB}m" -c "mwrite -S 0x20 0 ${DISK_MIB}m" "$MNT/large" || true
  remount_pool
  expect_equal "$(tr -cd ' ' <"$MNT/small" | wc -c)" $((256 * 1024))
  expect_failure dd if="$MNT/large" of=saved bs=64K
  expect_output 'Input/output error'
  expect_equal "$(tr -d ' ' <saved | wc -c)" 0 "bytes that were not written"
  expect_exit 1 mendfs status --json "$MNT"
  expect_json '.incomplete_files == ["large"] and (.message | contains("large"))'
  rm "$MNT/large"
  eventually 20 mendfs status "$MNT"
  expect_healthy
}

preallocated_space_is_kept() {
  pool_on_small_disks
  fallocate -l "$((2 * DISK_MIB))M" "$MNT/kept"
  expect_failure fallocate -l "$((2 * DISK_MIB))M" "$MNT/refused"
  remount_pool
  expect_failure dd if=/dev/zero of="$MNT/rest" bs=64K
  expect_exit 0 dd if=/dev/zero of="$MNT/kept" bs=1M count=$((2 * DISK_MIB)) conv=notrunc,fsync
}

free_bytes() { echo $(($(stat -f -c '%a * %S' "$MNT"))); }

# Deleted bytes lie between those that two files share.
copies_hide_no_deleted_space() {
  local n
  pool_on_small_disks
  mkdir "$MNT"/{kept,doomed}
  for ((n = 0; n < 4 * DISK_MIB; n++)); do
    head -c 256K noise | tee "$MNT/kept/$n" >"$MNT/doomed/$n"
  done
  cp -r "$MNT/kept" "$MNT/copy"
  n=$(($(free_bytes) / MIB + DISK_MIB / 2))
  rm -r "$MNT/doomed"
  expect_exit 0 dd if=/dev/zero of="$MNT/new" bs=1M count="$n" conv=fsync
  expect_exit 0 diff -r "$MNT/kept" "$MNT/copy"
}

has_free_bytes() { (($(free_bytes) >= $1)); }

# fill_with_metadata DIR: 60 kB of attributes a file, which do not compress.
fill_with_metadata() {
  local n
  mkdir "$1"
  for ((n = 0; n < 100 * DISK_MIB; n++)); do
    capture touch "$1/$n"
    ((STATUS != 0)) ||
      capture setfattr -n user.noise -v "0s$(head -c 60000 /dev/urandom | base64 -w 0)" "$1/$n"
    ((STATUS == 0)) || break
  done
  expect_output 'No space left on device'
  expect_at_least "$n" "$DISK_MIB" "files with attributes"
}

# metadata_fills DISKS: with more than six, most hold no replica.
metadata_fills() {
  local free ending
  need_command setfattr
  DISK_MIB=32
  make_loop_disks "$1" "${DISK_MIB}M"
  create_pool --code 4+2
  mount_pool
  put_tree a
  free=$(free_bytes)
  for ending in unmount_pool crash_daemon; do
    fill_with_metadata "$MNT/attributes"
    sync "$MNT"
    "$ending"
    mount_pool
    rm -r "$MNT/attributes"
    sync "$MNT"
    eventually 30 has_free_bytes $((free * 9 / 10))
  done
  expect_exit 0 dd if=/dev/zero of="$MNT/data" bs=1M count=$((free * 9 / 10 / MIB)) conv=fsync
  expect_same_tree expected/a "$MNT/a"
  expect_healthy
  expect_equal "$(grep 'No space' "$LOG" || true)" '' "writes to a full disk"
}
metadata_fills_the_pool() { metadata_fills 6; }
metadata_fills_a_wide_pool() { metadata_fills 10; }

run_scenarios metadata_fills_the_pool metadata_fills_a_wide_pool \
  preallocated_space_is_kept copies_hide_no_deleted_space \
  accepted_writes_are_kept mapped_pages_use_a_reserve_and_then_read_as_errors \
  delete_frees_space rebuild_of_a_full_pool data_disk_is_filled metadata_disk_is_filled \
  all_disks_are_filled_under_a_writer

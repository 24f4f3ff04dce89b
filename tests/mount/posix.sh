#!/bin/bash
# System calls, and what must stay the same across mounts.
source "$(dirname "$0")/lib.sh"

shared_pool() {
  make_dirs 6
  create_pool
  if ((EUID == 0)); then mount_pool -o allow_other; else mount_pool; fi
}

system_calls() {
  shared_pool
  MENDFS_ENTRIES=$(sized 2000 1000000) \
    expect_exit 0 env -C "$MNT" "$(dirname "$MENDFS")/../tests/mount/syscalls_test" --gtest_brief=1
  expect_healthy
}

describe_inodes() {
  find "$MNT" -printf '%P %i %n %y %m %s %T@ %C@\n' | sort
  getfattr --recursive --physical --no-dereference --dump --absolute-names --match=- "$MNT/tree"
}

inodes_stay_across_a_rebuild() {
  need_command getfattr setfacl
  shared_pool
  put_tree tree 1
  mkfifo "$MNT/tree/fifo"
  setfattr -n user.colour -v blue "$MNT/tree/big"
  setfacl -d -m u:65534:rwx "$MNT/tree/empty"
  echo inherits >"$MNT/tree/empty/file"
  touch -d '1960-01-02 03:04:05.123456789' "$MNT/tree/hard"
  describe_inodes >before
  unmount_pool
  rm -r "${DISKS[0]}" && mkdir "${DISKS[0]}"
  expect_exit 0 mendfs rebuild "${DISKS[@]:1}" --onto "${DISKS[0]}"
  mount_pool
  expect_exit 0 diff before <(describe_inodes)
  expect_exit 0 getfacl --numeric "$MNT/tree/empty/file"
  expect_output user:65534:rwx
}

a_copy_shares_its_bytes() {
  local before
  shared_pool
  put_tree tree 8
  remount_pool
  before=$(shard_bytes "${DISKS[@]}")
  cp "$MNT/tree/big" "$MNT/copy"
  remount_pool
  expect_at_most "$(shard_bytes "${DISKS[@]}")" $((before + MIB)) "shard bytes after the copy"
  rm -r "$MNT/tree"
  remount_pool
  cmp expected/tree/big "$MNT/copy"
}

run_scenarios system_calls inodes_stay_across_a_rebuild a_copy_shares_its_bytes

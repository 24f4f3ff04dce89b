#!/bin/bash
# A disk is known by its label, never by its position or its path.
source "$(dirname "$0")/lib.sh"

empty_directory_gets_no_write() {
  local before
  make_loop_disks 6 64M
  small_pool
  unmount_pool
  take_away "${DISKS[0]}"
  before=$(fingerprint "${DISKS[0]}")
  mount_pool
  put_tree b
  expect_equal "$(disks_where '.state == "missing"')" "${DISKS[0]}" "missing disk"
  expect_failure mendfs rebuild "$MNT"
  expect_exit 4 mendfs fsck --repair "$MNT"
  unmount_pool
  expect_unchanged "$before" "${DISKS[0]}"
}

empty_directory_appears_while_mounted() {
  local before
  small_pool
  mv "${DISKS[0]}" elsewhere
  mkdir "${DISKS[0]}"
  before=$(fingerprint "${DISKS[0]}")
  put_tree b
  await_missing "${DISKS[0]}"
  put_tree c
  remount_pool
  expect_contents
  expect_unchanged "$before" "${DISKS[0]}"
}

other_order_and_other_paths() {
  small_pool
  unmount_pool
  mount_members d5 d3 d1 d0 d2 d4
  expect_contents
  unmount_pool

  mv d0 swap && mv d1 d0 && mv swap d1
  mount_pool
  expect_healthy
  unmount_pool

  mkdir moved
  mv "${DISKS[@]}" moved
  mount_members moved/*
  put_tree b
  unmount_pool
  mount_members moved/d3
  expect_contents
  expect_healthy
}

a_copy_never_joins_the_original() {
  local before
  small_pool
  unmount_pool
  mkdir copy
  cp -a "${DISKS[@]:0:5}" copy
  before=$(fingerprint "${DISKS[@]}")
  mount_members copy/*
  echo only in the copy >"$MNT/new"
  unmount_pool
  expect_unchanged "$before" "${DISKS[@]}"
}

foreign_member_is_refused() {
  small_pool
  unmount_pool
  mkdir d7 d8
  expect_exit 0 mendfs create d7 d8
  expect_refused_mount d0 d1 d2 d3 d4 d7
  expect_output "$SCRATCH/d7"
  expect_refused_mount d7 d0 d1 d2 d3 d4
  expect_output "$SCRATCH/d7"
  rm -r d5
  expect_failure mendfs rebuild d0 --onto d7
  expect_output "$SCRATCH/d7"
  expect_exit 0 mendfs fsck d7 d8
}

two_copies_of_a_member_are_refused() {
  small_pool
  unmount_pool
  cp -a d2 d9
  expect_refused_mount "${DISKS[@]}" d9
  expect_output "$SCRATCH/d2" "$SCRATCH/d9"
}

more_than_m_missing_is_refused() {
  local dir
  small_pool
  unmount_pool
  for dir in d1 d3 d5; do take_away "$dir"; done
  expect_refused_mount d0 d2 d4
  expect_output "$SCRATCH"/{d1,d3,d5}
  expect_refused_mount -o degraded d0 d2 d4
  for dir in d1 d3 d5; do bring_back "$dir"; done
  mount_pool
  expect_contents
  expect_healthy
}

run_scenarios empty_directory_gets_no_write empty_directory_appears_while_mounted \
  other_order_and_other_paths a_copy_never_joins_the_original foreign_member_is_refused \
  two_copies_of_a_member_are_refused more_than_m_missing_is_refused

#!/bin/bash
# What `create` accepts and refuses, and that one pool mounts once.
source "$(dirname "$0")/lib.sh"

# expect_refusal TEXT ARGUMENT...
expect_refusal() {
  local before
  before=$(find d[0-9]* -printf '%p %m\n' | sort)
  expect_failure mendfs create "${@:2}"
  expect_output "$1"
  expect_equal "$(find d[0-9]* -printf '%p %m\n' | sort)" "$before" "directories after a refusal"
}

refusals_leave_nothing_behind() {
  make_dirs 7
  echo precious >d6/file
  mkdir d5/inner
  ln -s d0 alias
  expect_refusal d6 d0 d1 d2 d6
  expect_refusal d0 d0 d1 d2 d0
  expect_refusal d0 d0 d1 d2 alias
  expect_refusal d5 d0 d1 d5 d5/inner
  expect_refusal d6/file d0 d1 d6/file
  expect_refusal 6 --code rs:k=4,m=2 d0 d1 d2 d3
  expect_refusal nonsense --code nonsense d0 d1 d2 d3
  expect_refusal '' --parity 4 d0 d1 d2 d3
  expect_refusal '' d0

  expect_exit 0 mendfs create d0 d1 d2
  expect_refusal d2 d2 d3 d4
}

lost_and_found_is_not_use() {
  make_dirs 3
  mkdir d0/lost+found
  create_pool
  expect_output device
  expect_equal "$(stat -c %a "${DISKS[@]}" | sort -u)" 700 "modes of the members"
  expect_healthy
  test -d d0/lost+found
}

second_mount_is_refused() {
  small_pool
  mkdir second
  expect_failure timeout 100 "$MENDFS" mount "${DISKS[@]}" second
  ! is_mounted "$SCRATCH/second" || fail "mounted twice"
  expect_contents
}

exit_statuses_without_a_pool() {
  make_dirs 1
  expect_exit 2 mendfs status d0
  expect_exit 8 mendfs fsck d0
  expect_exit 16 mendfs fsck --no-such-option d0
  expect_failure mendfs rebuild d0
  expect_failure mendfs extract d0 --to out
  expect_failure mendfs unmount d0
  expect_empty d0
}

run_scenarios refusals_leave_nothing_behind lost_and_found_is_not_use second_mount_is_refused \
  exit_statuses_without_a_pool

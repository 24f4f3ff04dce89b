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

# Puts d0, d1 and d2 on partitions of one loop device.
make_partitions() {
  local device part sectors=65536
  need_loop
  need_command addpart
  truncate -s 100M drive.img
  device=$(losetup --find --show --partscan drive.img)
  make_dirs 3
  for part in 1 2 3; do
    addpart "$device" "$part" $((2048 + (part - 1) * sectors)) "$sectors"
    [[ -b ${device}p$part ]] || skip "needs device nodes for partitions"
    mkfs.ext4 -q "${device}p$part"
    mount "${device}p$part" "${DISKS[part - 1]}"
  done
}

partitions_of_one_drive_fail_together() {
  local together='are on one device, and will fail together'
  make_partitions
  make_loop_disks 2 32M
  expect_exit 0 mendfs create d0 d3 d4
  expect_equal "$(cat "$ERR")" '' "warnings for separate drives"
  wipe_disk d0 d3 d4
  expect_exit 0 mendfs create d0 d1 d3
  expect_output "${DISKS[0]}, ${DISKS[1]} $together"
  wipe_disk d0 d1 d3

  expect_exit 0 mendfs create d0 d3 d4
  wipe_disk d4
  expect_exit 0 mendfs rebuild d0 --onto d1
  expect_output "${DISKS[0]}, ${DISKS[1]} $together"
  expect_exit 0 mendfs add d0 --disk d2
  expect_output "${DISKS[0]}, ${DISKS[1]}, ${DISKS[2]} $together"
  expect_exit 0 mendfs status d0
  expect_output "$together"
  # Four disks of 32 MiB hold more than three, so each partition's space counts.
  expect_exit 0 mendfs status --json d0
  expect_json '.space.total_bytes > 2 * .disks[0].total_bytes'
}

a_new_member_inside_the_pool_is_refused() {
  local path paths=(mnt/inner mnt/absent link)
  small_pool 1
  mkdir "$MNT/inner" bound
  ln -s mnt/inner link
  if ((EUID == 0)) && losetup --find >/dev/null 2>&1; then
    mount --bind "$MNT/inner" bound
    ln -s "$MNT/image" image.img
    truncate -s 8M "$MNT/image"
    mkfs.ext4 -q image.img
    mkdir image
    attach_disk "$SCRATCH/image"
    paths+=(bound image)
  fi
  for path in "${paths[@]}"; do
    expect_exit 2 mendfs add "$MNT" --disk "$path"
    expect_output 'inside the pool'
    expect_exit 2 mendfs remove d1 --disk d0 --onto "$path"
    expect_output 'inside the pool'
    expect_exit 2 mendfs rebuild "$MNT" --onto "$path"
    expect_output 'inside the pool'
  done
  expect_empty "$MNT/inner"
  ! is_mounted "$SCRATCH/bound" || umount image bound
}

run_scenarios refusals_leave_nothing_behind lost_and_found_is_not_use second_mount_is_refused \
  exit_statuses_without_a_pool partitions_of_one_drive_fail_together \
  a_new_member_inside_the_pool_is_refused

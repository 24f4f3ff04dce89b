#!/bin/bash
# How much a pool takes: on unequal disks, after `add`, and under overwrites.
source "$(dirname "$0")/lib.sh"

UNIT=$(sized 32 256)
SHARD_SIZE=default

available_bytes() { df --block-size 1 --output=avail "$1" | sed 1d; }

# fill_pool NAME: writes that file until the pool is full, and prints its size.
fill_pool() {
  expect_failure dd if=/dev/zero of="$MNT/$1" bs=512K oflag=direct
  expect_output 'No space left'
  stat -c %s "$MNT/$1"
}

unequal_disks_fill_together() {
  local size predicted written dir free reserve=$((1 << 60))
  for size in 1 1 2 2 3 3 4 4; do make_loop_disks 1 $((size * UNIT))M tmpfs; done
  create_pool --code 4+2
  mount_pool
  predicted=$(available_bytes "$MNT")
  written=$(fill_pool all)
  expect_at_least "$(ratio "$written" "$predicted")" 0.95 "written, of what df said"
  expect_at_most "$(ratio "$written" "$predicted")" 1.05 "written, of what df said"

  # The reserve is what stays free on the fullest disk.
  for dir in "${DISKS[@]}"; do
    free=$(available_bytes "$dir")
    reserve=$((free < reserve ? free : reserve))
  done
  expect_at_most "$(ratio "$reserve" $((UNIT * MIB)))" 0.1 "the reserve, of the smallest disk"
  # The two largest disks are in every stripe, and the four smallest share two of its shards.
  expect_at_least "$(ratio "$written" $((4 * (6 * UNIT * MIB - 4 * reserve) / 2)))" 0.95 \
    "written, of what the sizes allow"
}

add_to_a_full_pool() {
  local before
  make_loop_disks 6 "${UNIT}M" tmpfs
  create_pool --code 4+2
  mount_pool
  put_tree a
  before=$(($(fill_pool first) + 6 * MIB))
  make_loop_disks 1 "${UNIT}M" tmpfs
  expect_exit 0 mendfs add "$MNT" --disk "${DISKS[6]}"
  expect_at_least "$(ratio "$(fill_pool second)" $((before / 6)))" 0.9 "gain, of one disk's share"
  expect_exit 2 mendfs remove "$MNT" --disk "${DISKS[0]}"
  expect_output 'would not fit'
  expect_healthy
  expect_same_tree expected/a "$MNT/a"
}

overwrites_of_a_half_full_pool() {
  local size
  need_command fio
  make_loop_disks 6 "$((UNIT / 2))M" tmpfs
  create_pool --code 4+2
  mount_pool
  size=$(($(available_bytes "$MNT") / 2 / MIB))
  head -c "${size}M" /dev/zero >"$MNT/file"
  expect_exit 0 fio --name=overwrite --filename="$MNT/file" --size="${size}M" --bs=32k --direct=1 \
    --io_size="$((5 * size))M" --rw=randwrite --norandommap --randseed="$SEED" --end_fsync=1
  expect_exit 0 mendfs status --json "$MNT"
  expect_json ".written.user_bytes >= 6 * $size * $MIB"
  expect_at_most "$(json ".written | 1 + .compaction_bytes / (.user_bytes - $size * $MIB)")" 2.5 \
    "write amplification"
  expect_healthy
}

run_scenarios unequal_disks_fill_together add_to_a_full_pool overwrites_of_a_half_full_pool

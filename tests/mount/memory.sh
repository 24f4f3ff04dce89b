#!/bin/bash
# The daemon keeps to its memory budget, also with stripes that were written under a larger one.
source "$(dirname "$0")/lib.sh"

a_wide_pool_does_every_job_in_the_least_memory() {
  make_dirs 14
  SHARD_SIZE=default create_pool
  random_file source 32M
  mount_pool -o memory=1G
  for _ in $(seq "$(sized 6 30)"); do cat source; done >"$MNT/large"
  local sum
  sum=$(cksum <"$MNT/large")
  unmount_pool

  wipe_disk "${DISKS[0]}"
  wipe_disk "${DISKS[1]}"
  mount_pool -o memory=128M
  expect_equal "$(cksum <"$MNT/large")" "$sum" "the degraded file"
  cat "$MNT/large" >"$MNT/copy" &
  local copier=$!
  expect_exit 0 mendfs rebuild "$MNT" --onto "${DISKS[0]}" --onto "${DISKS[1]}"
  wait "$copier"
  rm "$MNT/large"
  expect_healthy
  expect_at_most "$(daemon_peak_mib)" 128 "peak MiB"
  remount_pool
  expect_equal "$(cksum <"$MNT/copy")" "$sum" "the copy"
}

a_budget_that_cannot_work_is_refused() {
  make_dirs 3
  create_pool
  local size
  for size in 127M 0 '' lots; do
    expect_exit 2 mendfs mount -o "memory=$size" "${DISKS[@]}" "$MNT"
    grep -q 'mount option memory' "$ERR"
  done
}

run_scenarios a_wide_pool_does_every_job_in_the_least_memory a_budget_that_cannot_work_is_refused

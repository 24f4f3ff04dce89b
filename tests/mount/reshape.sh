#!/bin/bash
# `add`, `remove`, `convert`, spares, and rebuilding without a new disk.
source "$(dirname "$0")/lib.sh"

# pool_on COUNT: a mounted 4+2 pool on that many directories, which holds the tree "a".
pool_on() {
  make_dirs "$1"
  create_pool --code 4+2
  mount_pool "${@:2}"
  put_tree a 12
}

remove_drains_into_the_others() {
  pool_on 7
  flip_byte "$(shard_files "${DISKS[0]}" | sed -n 1p)" 100000
  expect_exit 0 mendfs remove "$MNT" --disk "${DISKS[0]}" --limit 1M --no-wait
  eventually 10 status_is '.jobs[0] | .job == "remove" and .seconds_left > 0'
  expect_json '.can_lose == 2'
  expect_exit 0 mendfs remove "$MNT" --disk "${DISKS[0]}" --limit 1G
  expect_empty "${DISKS[0]}"
  expect_healthy
  rmdir "${DISKS[0]}"
  expect_contents_without "${DISKS[1]}" "${DISKS[2]}"
}

remove_onto_a_new_disk_unmounted() {
  local before
  pool_on 6
  unmount_pool
  before=$(fingerprint "${DISKS[@]}")
  expect_exit 2 mendfs remove "${DISKS[1]}" --disk "${DISKS[0]}"
  expect_output --onto
  expect_exit 2 mendfs convert "${DISKS[1]}" --code 6+3
  expect_output 'takes 9 disks'
  expect_unchanged "$before" "${DISKS[@]}"

  make_dirs 1
  expect_exit 0 mendfs remove --json "${DISKS[1]}" --disk "${DISKS[0]}" --onto "${DISKS[6]}"
  expect_json '.bytes_rebuilt > 0 and .bytes_read <= .bytes_rebuilt'
  rmdir "${DISKS[0]}"
  expect_healthy
  expect_contents_without "${DISKS[1]}" "${DISKS[2]}"
}

rebuild_into_free_space() {
  pool_on 8
  rm -r "${DISKS[3]}"
  expect_exit 0 mendfs rebuild --json "$MNT"
  expect_json '.bytes_read < 0.7 * .rs_bytes_read and .can_lose == 2'
  expect_healthy
  expect_contents_without "${DISKS[0]}" "${DISKS[1]}"
}

a_spare_takes_over() {
  pool_on 6 -o grace=1s
  make_dirs 1
  expect_exit 0 mendfs add "$MNT" --disk "${DISKS[6]}" --spare
  put_tree b
  expect_equal "$(shard_bytes "${DISKS[6]}")" 0 "bytes on the spare"
  rm -r "${DISKS[3]}"
  eventually 30 status_is '.state == "healthy" and [.disks[].state] == [range(6) | "online"]'
  expect_contents_without "${DISKS[0]}" "${DISKS[1]}"
}

convert_resumes_after_a_kill() {
  pool_on 9
  expect_exit 0 mendfs convert "$MNT" --code 6+3 --limit 1M --no-wait
  eventually 10 status_is '.jobs[0] | .job == "convert" and .done_bytes > 0'
  expect_json '.can_lose == 2 and .stripes.other_code > 0'
  crash_daemon
  mount_pool
  eventually 30 status_is '.can_lose == 3 and .jobs == []'
  expect_healthy
  expect_contents_without "${DISKS[@]:0:3}"
}

run_scenarios remove_drains_into_the_others remove_onto_a_new_disk_unmounted \
  rebuild_into_free_space a_spare_takes_over convert_resumes_after_a_kill

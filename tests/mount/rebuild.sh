#!/bin/bash
# `rebuild`, mounted and not: reports, limits, background jobs and resuming.
source "$(dirname "$0")/lib.sh"
source "$ROOT/tests/support/rebuilds.sh"

unmounted_with_a_metadata_replica() {
  local lost
  small_pool
  unmount_pool
  expect_exit 0 mendfs rebuild --json "${DISKS[@]}"
  expect_json '.bytes_read == 0 and .bytes_rebuilt == 0'

  mapfile -t lost < <(disks_where .metadata)
  expect_equal "${#lost[@]}" 3 "metadata replicas"
  wipe_disk "${lost[0]}"
  expect_failure mendfs rebuild "${lost[1]}"
  expect_output --onto
  expect_empty "${lost[0]}"
  rebuild_onto "${lost[0]}"
  expect_json '.bytes_read < 0.7 * .rs_bytes_read and .rs_bytes_read > 3.8 * .bytes_rebuilt'
  expect_healthy
  expect_contents_without "${lost[@]:1}"
}

obeys_the_limit() {
  local start
  pool_with_a_new_disk
  start=$EPOCHREALTIME
  expect_exit 0 mendfs rebuild "$(pool)" --onto "$TARGET" --limit 4M
  expect_at_most "$(ratio $((LOST_BYTES / MIB)) "($EPOCHREALTIME - $start)")" 5 "MiB rebuilt a second"
}

runs_behind_a_live_mount() {
  pool_with_a_new_disk
  mount_pool
  expect_exit 0 mendfs rebuild "$MNT" --onto "$TARGET" --limit 100K --no-wait
  expect_exit 1 mendfs status --json "$MNT"
  expect_json '.state == "rebuilding"'
  put_tree b
  expect_contents
  expect_exit 0 mendfs rebuild "$MNT" --limit 1G
  expect_healthy
  expect_contents_without "${DISKS[0]}" "${DISKS[1]}"
}

# Progress is as durable as any other change: within five seconds.
let_progress_commit() { sleep 6; }

expect_resumed() {
  expect_exit 0 mendfs rebuild --json "$(pool)" --limit 1G
  expect_at_most "$(json .bytes_rebuilt)" $((LOST_BYTES - 512 * KIB)) "bytes left to rebuild"
  expect_healthy
  expect_contents_without "${DISKS[0]}" "${DISKS[1]}"
}

resumes_after_a_kill() {
  pool_with_a_new_disk
  start_rebuild 600K
  let_progress_commit
  kill -KILL "$REBUILD"
  expect_exit 137 finish_rebuild
  expect_resumed
}

resumes_after_the_daemon_is_killed() {
  pool_with_a_new_disk
  mount_pool
  start_rebuild 2M
  crash_daemon
  expect_failure finish_rebuild
  mount_pool
  await_healthy
  expect_healthy
  expect_contents_without "${DISKS[0]}" "${DISKS[1]}"
}

run_scenarios unmounted_with_a_metadata_replica obeys_the_limit runs_behind_a_live_mount \
  resumes_after_a_kill resumes_after_the_daemon_is_killed

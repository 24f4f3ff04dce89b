#!/bin/bash
# A scrub that is cut short goes on, on members with real change times.
source "$(dirname "$0")/lib.sh"

a_scrub_goes_on_and_finds_damage_done_in_the_break() {
  local total
  small_pool 24
  expect_exit 0 mendfs fsck --no-wait --limit 8M "$MNT"
  eventually 60 status_is '.jobs[0] | .total_bytes > 0 and .done_bytes >= .total_bytes / 3'
  expect_exit 0 mendfs fsck --no-wait --limit 1K "$MNT"
  unmount_pool
  flip_byte "$(find "${DISKS[0]}/shards" -type f | sort | sed -n 1p)" 10000

  mount_pool
  eventually 60 status_is '.jobs[0] | .job == "fsck" and .limit == 1024'
  total=$(json .stripes.total)
  expect_exit 1 mendfs fsck --json --repair --limit 0 "$MNT"
  expect_json ".resumed_from != null and .repaired == 1 and .stripes < $total * 3 / 4"
  expect_healthy
}

run_scenarios a_scrub_goes_on_and_finds_damage_done_in_the_break

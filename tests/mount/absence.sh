#!/bin/bash
# Disks that are away for a while, and pools that are split in two.
source "$(dirname "$0")/lib.sh"

rename_and_delete() {
  local root
  for root in expected "$MNT"; do
    mv "$root/a" "$root/renamed"
    rm -r "$root/renamed/small" "$root/doomed"
  done
  put_tree b 3
}

# away_and_back COMMAND: which runs after the disk has left, and again after it is back.
away_and_back() {
  local away kept others
  small_pool 24
  put_tree doomed 3
  mapfile -t others < <(disks_where .metadata)
  away=${others[0]}
  remount_pool
  take_away "$away"
  "$1"
  await_missing "$away"
  rename_and_delete
  kept=$(fingerprint "$away.away/shards" | grep -v '/shards [0-9]' | sed 's/\.away//')
  touch returned
  bring_back "$away"
  "$1"

  await_healthy
  expect_contents
  expect_healthy
  # It missed a quarter of about 5 MiB, and holds a quarter of about 30.
  expect_at_most "$(find "$away/shards" -type f -newer returned -printf '%s\n' | awk '{ n += $1 } END { print n + 0 }')" \
    $((3 * MIB)) "bytes that the disk received"
  expect_at_least "$(fingerprint "$away/shards" | grep -cxF "$kept")" 20 "shards left as they were"
  expect_contents_without "${others[@]:1}"
}
away_while_mounted() { away_and_back true; }
away_between_mounts() { away_and_back remount_pool; }

stale_replicas_are_never_believed() {
  local replicas
  small_pool
  put_tree doomed 1
  mapfile -t replicas < <(disks_where .metadata)
  unmount_pool
  take_away "${replicas[0]}" && take_away "${replicas[1]}"
  mount_pool
  rename_and_delete
  unmount_pool
  bring_back "${replicas[0]}" && bring_back "${replicas[1]}"
  mount_members "${replicas[0]}"
  expect_contents
  await_healthy
  expect_healthy
}

# mount_half OPTIONS DIR DIR: with the other two away.
mount_half() {
  local dir
  for dir in d0 d1 d2 d3; do [[ $dir == "$2" || $dir == "$3" ]] || take_away "$dir"; done
  mount_members -o "$1" "$2" "$3"
}

reunite() {
  local dir
  unmount_pool
  for dir in *.away; do bring_back "${dir%.away}"; done
}

two_plus_two() {
  make_dirs 4
  small_pool
  unmount_pool
}

half_a_pool_is_read_only() {
  two_plus_two
  mount_half rw d0 d1
  expect_contents
  expect_failure touch "$MNT/new"
  expect_output 'Read-only file system'
  reunite
  mount_half degraded d2 d3
  put_tree b
  reunite
  mount_pool
  expect_contents
  await_healthy
  expect_healthy
}

diverged_halves_are_refused() {
  two_plus_two
  mount_half degraded d0 d1
  echo left >"$MNT/side"
  reunite
  mount_half degraded d2 d3
  echo right >"$MNT/side"
  reunite
  expect_refused_mount d0 d1 d2 d3
  expect_output diverge
  expect_refused_mount -o degraded d0 d1 d2 d3
  mount_half degraded d0 d1
  expect_equal "$(<"$MNT/side")" left
}

diverged_half_does_not_join_a_live_mount() {
  local before
  two_plus_two
  mount_half degraded d2 d3
  echo right >"$MNT/side"
  reunite
  mount_half degraded d0 d1
  echo left >"$MNT/side"
  bring_back d2 && bring_back d3
  before=$(fingerprint d2 d3)
  eventually 20 status_is '[.disks[] | select(.problem | test("diverge"))] | length == 2'
  expect_equal "$(<"$MNT/side")" left
  unmount_pool
  expect_unchanged "$before" d2 d3
}

run_scenarios away_while_mounted away_between_mounts stale_replicas_are_never_believed \
  half_a_pool_is_read_only diverged_halves_are_refused diverged_half_does_not_join_a_live_mount

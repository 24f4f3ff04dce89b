#!/bin/bash
# One pool's life under a verifying write load: it grows from six disks to ten, loses one and heals
# itself, converts from 4+2 to 6+3, and then survives three losses.
source "$(dirname "$0")/lib.sh"

readonly LOAD_BLOCKS=96

# Overwrites a file in the pool and its twin alike, until the file "stop" exists. Each round reads
# all back from the daemon, past the kernel's cache.
write_and_verify() {
  local root block
  trap - EXIT
  until [[ -e stop ]]; do
    random_file piece 192K
    block=$((RANDOM % LOAD_BLOCKS))
    for root in expected "$MNT"; do
      dd if=piece of="$root/load" bs=64K seek="$block" conv=notrunc,fsync status=none
    done
    dd if="$MNT/load" iflag=nocache count=0 status=none
    cmp expected/load "$MNT/load"
    echo >>rounds
  done
}

has_rounds() { (($(wc -l <rounds) >= $1)); }
await_more_rounds() { eventually 30 has_rounds $(($(wc -l <rounds) + 5)); }

grows_heals_and_converts() {
  local load dir
  if is_full; then export SHARD_SIZE=default; fi
  make_dirs 6
  create_pool --code 4+2
  mount_pool -o grace=1s
  put_tree a "$(sized 24 1024)"
  touch rounds
  write_and_verify &
  load=$!

  make_dirs 4
  for dir in "${DISKS[@]:6}"; do expect_exit 0 mendfs add "$MNT" --disk "$dir"; done
  expect_output 'wider code'
  put_tree b "$(sized 12 512)"
  await_more_rounds

  mv "${DISKS[0]}" dead
  eventually 120 status_is '.state == "healthy" and (.disks | length) == 9'
  await_more_rounds

  expect_exit 0 mendfs convert --json "$MNT" --code 6+3
  await_more_rounds
  expect_exit 0 mendfs status --json "$MNT"
  expect_json '.can_lose == 3 and .metadata.replicas == 4 and .stripes.other_code == 0'
  expect_healthy

  # The worst three: all hold metadata.
  for dir in $(disks_where .metadata | sed -n 1,3p); do take_away "$dir"; done
  eventually 20 status_is '.can_lose == 0'
  await_more_rounds
  touch stop
  wait "$load"
  touch -r expected/load "$MNT/load"
  remount_pool
  expect_contents
}

run_scenarios grows_heals_and_converts

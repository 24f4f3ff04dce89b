#!/bin/bash
# Power cuts on all disks during writes with fsync: nothing acknowledged is lost.
source "$(dirname "$0")/lib.sh"

# slice NUMBER: that file's contents. Most are small; every fourth is more than a stripe.
slice() {
  local size=$(($1 % 4 == 3 ? 1500000 : 1 + $1 * 7919 % 20000))
  dd if=noise iflag=skip_bytes,count_bytes skip=$(($1 * 1009)) count="$size" bs=1M status=none
}

# write_until_failure ROUND: each step makes a file, and overwrites the head of the one before.
write_until_failure() {
  local n dir=$MNT/$1
  mkdir "$dir"
  for ((n = 0; ; n++)); do
    { echo new && slice "$n"; } | dd of="$dir/next" bs=1M status=none
    mv "$dir/next" "$dir/$n"
    ((n == 0)) || echo old | dd of="$dir/$((n - 1))" conv=notrunc,fsync status=none
    sync "$dir/$n"
    echo "$n" >>"acknowledged.$1"
  done
}

# check_round ROUND
check_round() {
  local n last
  last=$(tail -n 1 "acknowledged.$1")
  for ((n = 0; n < last; n++)); do
    expect_exit 0 cmp "$MNT/$1/$n" <(echo old && slice "$n")
  done
  expect_exit 0 cmp --ignore-initial=4:0 "$MNT/$1/$last" <(slice "$last")
  cat "$MNT/$1"/* >/dev/null
}

# cut_power at_once|one_by_one: the latter lets the daemon see the first disks fail.
cut_power() {
  [[ $1 == one_by_one ]] || kill -STOP "$DAEMON"
  order=("${DISKS[@]}")
  shuffle order
  kill_disk "${order[@]}"
  crash_daemon
}

# cut_rounds HOW DISKS_LOST
cut_rounds() {
  local round writer order
  need_command xfs_io
  make_loop_disks 6 256M
  random_file noise 4M
  create_pool
  mount_pool
  for ((round = 1; round <= $(sized 5 100); round++)); do
    trap - ERR
    write_until_failure "$round" 2>/dev/null &
    writer=$!
    trap 'report_error "$?"' ERR
    eventually 60 test -s "acknowledged.$round"
    sleep "0.$((RANDOM % 4))$((RANDOM % 10))"
    cut_power "$1"
    wait "$writer" || true
    revive_disk "${DISKS[@]}"
    (($2 == 0)) || wipe_disk "${order[@]:0:$2}"

    mount_pool
    check_round "$round"
    if ((round > 1)); then
      check_round $((round - 1))
      rm -r "${MNT:?}/$((round - 1))"
    fi
    rebuild_onto "${order[@]:0:$2}"
    expect_healthy
  done
}

all_disks_at_once() { cut_rounds at_once 0; }
all_disks_one_by_one() { cut_rounds one_by_one 0; }
then_m_disks_are_lost() { cut_rounds at_once 2; }

unsynced_writes_are_committed_in_time() {
  local order
  need_command xfs_io
  make_loop_disks 6 64M
  small_pool
  fill_tree expected/unsynced 1
  cp -a expected/unsynced "$MNT"
  sleep 6
  cut_power at_once
  revive_disk "${DISKS[@]}"
  mount_pool
  expect_contents
}

run_scenarios all_disks_at_once all_disks_one_by_one then_m_disks_are_lost \
  unsynced_writes_are_committed_in_time

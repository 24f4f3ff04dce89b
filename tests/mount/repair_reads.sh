#!/bin/bash
# What the devices deliver during a rebuild, by the kernel's own counters and with cold caches.
source "$(dirname "$0")/lib.sh"

write_large_file() { random_file expected/large "$1"; }
write_small_files() { head -c "$1" /dev/urandom | split -a 5 -b 10000 - expected/file-; }

# measure K M LIMIT WRITER BYTES [LOST [AWAY]]: rebuilds LOST disks, by default one, while AWAY more
# are missing. The limit is a share of the k shards that Reed-Solomon reads of each stripe.
measure() {
  local k=$1 m=$2 count=${6:-1} down lost away survivors=() dir before read onto=()
  make_loop_disks $((k + m)) "$(sized 128M 2G)"
  SHARD_SIZE=$(sized "${QUICK_SHARDS:-1M}" default) create_pool --parity "$m"
  mount_pool
  mkdir expected
  "$4" "$5"
  cp -a expected/. "$MNT"
  # Copying a metadata replica is no part of the figure.
  mapfile -t down < <(disks_where '.metadata | not' | tail -n $((count + ${7:-0})))
  lost=("${down[@]:0:count}") away=("${down[@]:count}")
  unmount_pool

  wipe_disk "${lost[@]}"
  revive_disk "${DISKS[@]}"
  for dir in "${away[@]}"; do take_away "$dir"; done
  for dir in "${DISKS[@]}"; do [[ " ${down[*]} " == *" $dir "* ]] || survivors+=("$dir"); done
  for dir in "${lost[@]}"; do onto+=(--onto "$dir"); done
  mount_pool
  before=$(device_bytes_read "${survivors[@]}")
  expect_exit $((${#away[@]} > 0)) mendfs rebuild --json "$MNT" "${onto[@]}"
  read=$(($(device_bytes_read "${survivors[@]}") - before))

  expect_json '.lost_files == []'
  expect_at_most "$(ratio "$read" $((k * $(shard_bytes "${lost[0]}"))))" "$3" "device reads over k shards"
  expect_at_most "$(ratio "$read" "$(json .bytes_read)")" 1.05 "device reads over reported reads"
  expect_at_least "$(ratio "$read" "$(json .bytes_read)")" 0.95 "device reads over reported reads"
  expect_contents_without "${survivors[@]:0:m-${#away[@]}}"
}

large_4_2() { measure 4 2 0.66 write_large_file "$(sized 48M 3G)"; }
large_10_4() { measure 10 4 0.41 write_large_file "$(sized 140M 4480M)"; }
small_files_4_2() { measure 4 2 0.66 write_small_files "$(sized 48M 1GB)"; }
small_files_10_4() {
  is_full || skip "needs MENDFS_FULL=1"
  measure 10 4 0.41 write_small_files 1GB
}
# What these cost depends on the disks' places in a stripe, so it takes many stripes.
two_lost_10_4() { QUICK_SHARDS=256K measure 10 4 0.782 write_large_file "$(sized 160M 4480M)" 2; }
one_away_10_4() {
  is_full || skip "needs MENDFS_FULL=1"
  measure 10 4 0.72 write_large_file 4480M 1 1
}
one_away_6_3() { QUICK_SHARDS=288K measure 6 3 0.856 write_large_file "$(sized 54M 4G)" 1 1; }

run_scenarios large_4_2 large_10_4 small_files_4_2 small_files_10_4 two_lost_10_4 one_away_{10_4,6_3}

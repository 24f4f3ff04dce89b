# shellcheck shell=bash
# A loop device for each disk, throttled like a hard disk. The default code beside Reed-Solomon.

readonly DISK_MB=50

# slow_pool st|rs K M: mounted, and not yet throttled. DATA_MIB fills whole stripes, and by default
# gives each disk each role at least twice.
slow_pool() {
  local code=(--parity "$3") stripes
  [[ $1 == st ]] || code=(--code "rs:k=$2,m=$3")
  need_throttle
  stripes=$(scaled $(($2 == 4 ? 24 : 28)))
  DATA_MIB=$((stripes * $2 * 16))
  make_loop_disks $(($2 + $3)) "$((stripes * 20 + 1024))M"
  create_pool "${code[@]}"
  mount_pool
}

# throttle_all READ-MB WRITE-MB
throttle_all() {
  local disk
  for disk in "${DISKS[@]}"; do throttle_disk "$disk" $(($1 * 1000000)) $(($2 * 1000000)); done
}

# degraded_pool st|rs K M: filled, cold and mounted, with an empty disk NEW in a member's place.
degraded_pool() {
  slow_pool "$@"
  write_in_sequence large "$DATA_MIB" >/dev/null
  NEW=${DISKS[-1]}
  unmount_pool
  wipe_disk "$NEW"
  drop_caches
  mount_pool
}

measure_stream() {
  slow_pool "$1" 4 2
  throttle_all "$DISK_MB" "$DISK_MB"
  record "write.$1" write_in_sequence large "$DATA_MIB"
  remount_cold
  throttle_all "$DISK_MB" "$DISK_MB"
  record "read.$1" read_in_sequence large "$DATA_MIB"
}

write_to_each_disk() {
  local disk writers=()
  for disk in "${DISKS[@]}"; do
    (
      DAEMON=$BASHPID throttle_disk "$disk" 0 $((DISK_MB * 1000000))
      exec dd if=/dev/zero of="$disk/plain" bs=16M count="$1" oflag=direct conv=fsync status=none
    ) &
    writers+=($!)
  done
  wait "${writers[@]}"
}

# Without mendfs. It shows whether the device beneath can feed all six disks.
measure_plain_writers() {
  local stripes
  stripes=$(scaled 24)
  need_throttle
  make_loop_disks 6 "$((stripes * 20 + 1024))M"
  record write.plain rate $((4 * stripes * 16 * MIB / 1000000)) write_to_each_disk "$stripes"
}

rebuild_rate() {
  local elapsed
  elapsed=$(seconds rebuild_onto "$NEW")
  calculate "$(json .bytes_rebuilt) / 1e6 / $elapsed"
}

measure_rebuild() {
  degraded_pool "$1" 4 2
  throttle_all "$DISK_MB" "$DISK_MB"
  record "rebuild.$1" rebuild_rate
}

measure_read_limited() {
  degraded_pool "$@"
  throttle_all "$DISK_MB" 0
  record "read-limited-$2.$1" seconds rebuild_onto "$NEW"
}

measure_foreground() {
  degraded_pool "$1" 4 2
  throttle_all "$DISK_MB" "$DISK_MB"
  # Half of the file, so that the rebuild outlasts the reader.
  record "degraded.$1" read_in_sequence large $((DATA_MIB / 2))
  remount_cold
  throttle_all "$DISK_MB" "$DISK_MB"
  expect_exit 0 mendfs rebuild "$MNT" --onto "$NEW" --no-wait
  record "foreground.$1" read_in_sequence large $((DATA_MIB / 2))
}

# In KiB, from the traced reads of shard files, in the order of their starts. A run goes on only while
# each read begins where the last one on its disk has ended.
mean_run_length() {
  sed -nE 's|^([0-9.]+) pread[v64]+\([0-9]+<(.*)/shards/([^>]*)>.*, ([0-9]+)\) += ([0-9]+)$|\1 \2 \3 \4 \5|p' trace.* |
    sort -k1,1n |
    awk '{ runs += $3 != file[$2] || $4 != end[$2]; file[$2] = $3; end[$2] = $4 + $5; bytes += $5 }
         END { if (!runs) exit 1; print bytes / runs / 1024 }'
}

measure_run_length() {
  need_command strace
  degraded_pool "$@"
  unmount_pool
  expect_exit 0 strace -ff -ttt -y -s 0 -o trace -e trace=pread64,preadv \
    "$MENDFS" rebuild "${DISKS[0]}" --onto "$NEW"
  record "run-length-$2.$1" mean_run_length
}

measure_slow() {
  local code
  if_selected stream measure_plain_writers
  for code in st rs; do
    if_selected stream measure_stream "$code"
    if_selected rebuild measure_rebuild "$code"
    if_selected read-limited-4-2 measure_read_limited "$code" 4 2
    if_selected read-limited-10-4 measure_read_limited "$code" 10 4
    if_selected foreground measure_foreground "$code"
  done
  if_selected run-length measure_run_length st 4 2
  if_selected run-length measure_run_length st 10 4
}

# slow_row KEY TITLE DIVISOR DIVISOR-TITLE RELATION GOAL
slow_row() {
  [[ $(median "$1.st") ]] || return 0
  row "$2" "$(figure "$1.st")" "$(figure "$1.rs")" "$4" "$(judge "$(quotient "$1.st" "$3")" "$5" "$6")"
}

report_slow() {
  table "Disks of $DISK_MB MB/s" Workload 'Default code' Reed-Solomon 'Compared with' Ratio
  slow_row write 'one sequential writer, MB/s' $((4 * DISK_MB)) 'k disks' '>=' 0.8
  slow_row write 'the same, MB/s' write.plain "$(figure write.plain) MB/s that dd gets from k disks" '>=' 0.8
  slow_row read 'one sequential reader, MB/s' $((4 * DISK_MB)) 'k disks' '>=' 0.8
  slow_row rebuild 'rebuild onto a new disk, MB/s' "$DISK_MB" 'one disk' '>=' 0.9
  slow_row read-limited-4 'read-limited rebuild at 4+2, s' read-limited-4.rs Reed-Solomon '<=' 0.70
  slow_row read-limited-10 'read-limited rebuild at 10+4, s' read-limited-10.rs Reed-Solomon '<=' 0.45
  slow_row foreground 'reader during a rebuild, MB/s' degraded.st \
    "$(figure degraded.st) MB/s degraded" '>=' 0.7
  slow_row run-length-4 'rebuild reads in a row at 4+2, KiB' 512 '512 KiB' '>=' 1
  slow_row run-length-10 'rebuild reads in a row at 10+4, KiB' 512 '512 KiB' '>=' 1
}

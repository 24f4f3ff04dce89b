# shellcheck shell=bash
# Everyday workloads on six members that share one device: mendfs 4+2, mergerfs and btrfs raid6.

FILE_MIB=$(scaled 2048 8)

# Each system has format_NAME, start_NAME and stop_NAME.

format_mendfs() { create_pool; }
start_mendfs() { mount_pool; }
stop_mendfs() { unmount_pool; }

format_encrypted() {
  random_file key 32
  use_key_file "$SCRATCH/key"
  create_pool "$@"
}
start_encrypted() { mount_pool; }
stop_encrypted() { unmount_pool; }

# On one directory, without redundancy.
format_gocryptfs() {
  need_command gocryptfs
  need_fuse
  echo bench >key
  gocryptfs -q -init -scryptn 10 -passfile key "${DISKS[0]}"
}
start_gocryptfs() { gocryptfs -q -nosyslog -passfile key "${DISKS[0]}" "$MNT" >/dev/null; }
stop_gocryptfs() { umount "$MNT"; }

format_mergerfs() { need_command mergerfs && need_fuse; }
start_mergerfs() {
  local options=cache.files=auto-full,cache.writeback=true,cache.attr=3600,cache.entry=3600
  options+=,cache.negative_entry=3600,minfreespace=1M
  mergerfs -o "$options" "$(IFS=: && echo "${DISKS[*]}")" "$MNT"
  # The kernel sets the default once the daemon has answered its first request.
  stat "$MNT" >/dev/null
  echo 4096 >"/sys/class/bdi/$(device_of "$MNT")/read_ahead_kb"
}
stop_mergerfs() { umount "$MNT"; }

format_btrfs() {
  local disk
  need_command mkfs.btrfs
  need_loop
  need_filesystem btrfs
  LOOPS=()
  for disk in "${DISKS[@]}"; do
    truncate -s "$((FILE_MIB + 4096))M" "$disk.img"
    LOOPS+=("$(attach_image "$disk.img")")
  done
  mkfs.btrfs -q --data raid6 --metadata raid1c3 "${LOOPS[@]}" >/dev/null 2>&1
}
start_btrfs() { mount -o "noatime$(printf ',device=%s' "${LOOPS[@]}")" "${LOOPS[0]}" "$MNT"; }
stop_btrfs() { umount "$MNT"; }

restart_cold() {
  "stop_$SYSTEM"
  drop_caches
  "start_$SYSTEM"
}

# A plain sync never reaches a FUSE daemon, so the root's fsync follows it.
unpack_tree() {
  tar -C "$MNT" -xf "$RESULTS/tree.tar"
  sync
  sync "$MNT"
}

# Given /dev/null itself, tar would read no file.
read_tree() { tar -C "$MNT" -cf - include | cat >/dev/null; }

write_with_fsync() {
  run_fio .write.iops journal --rw=write --bs=4k --fsync=1 --size="$(scaled 8000 64)k"
}

# cold WORKLOAD COMMAND...
cold() {
  is_selected "$1" || return 0
  restart_cold
  record "$1.$SYSTEM" "${@:2}"
}

measure_large_file() {
  [[ ${SELECTED[fs]} =~ seq-|rand-|degraded ]] || return 0
  cold seq-write write_in_sequence large "$FILE_MIB"
  [[ -e $MNT/large ]] || write_in_sequence large "$FILE_MIB" >/dev/null
  cold seq-read read_in_sequence large "$FILE_MIB"
  if [[ $SYSTEM == mendfs ]] && is_selected degraded-read; then measure_degraded_read; fi
  cold rand-read read_at_random large "$FILE_MIB"
  cold rand-write write_at_random large "$FILE_MIB"
}

measure_degraded_read() {
  restart_cold
  record healthy-read.mendfs read_in_sequence large "$FILE_MIB"
  unmount_pool
  take_away "${DISKS[0]}"
  drop_caches
  mount_pool -o ro
  record degraded-read.mendfs read_in_sequence large "$FILE_MIB"
  unmount_pool
  bring_back "${DISKS[0]}"
  mount_pool
}

measure_tree() {
  local files
  [[ ${SELECTED[fs]} =~ unpack|read-tree ]] || return 0
  if [[ ! -e $RESULTS/tree.tar ]]; then
    (cd /usr && find include) >names
    head -n "$(scaled "$(wc -l <names)" 100)" names |
      tar -C /usr --no-recursion -T - -cf "$RESULTS/tree.tar"
  fi
  restart_cold
  # Listing the archive through a pipe also brings it back into the cache.
  files=$(dd if="$RESULTS/tree.tar" bs=1M status=none | tar -t | wc -l)
  if is_selected unpack; then record "unpack.$SYSTEM" rate "$files" unpack_tree; else unpack_tree; fi
  cold read-tree rate "$files" read_tree
}

measure_system() {
  SYSTEM=$1
  make_dirs 6
  "format_$SYSTEM"
  "start_$SYSTEM"
  measure_tree
  cold fsync-write write_with_fsync
  measure_large_file
  "stop_$SYSTEM"
}

measure_fs() {
  local system
  for system in mendfs $PEERS; do
    [[ $system == rs ]] || isolated measure_system "$system"
  done
}

# fs_row WORKLOAD TITLE GOAL-BESIDE-MERGERFS GOAL-BESIDE-BTRFS
fs_row() {
  row "$2" "$(figure "$1.mendfs")" "$(figure "$1.mergerfs")" "$(figure "$1.btrfs")" \
    "$(judge "$(quotient "$1.mendfs" "$1.mergerfs")" '>=' "$3")" \
    "$(judge "$(quotient "$1.mendfs" "$1.btrfs")" '>=' "$4")"
}

# encryption_row WORKLOAD TITLE
encryption_row() {
  row "$2" "$(figure "$1.mendfs")" "$(figure "$1.encrypted")" "$(figure "$1.gocryptfs")" \
    "$(judge "$(quotient "$1.encrypted" "$1.gocryptfs")" '>=' 1.0)"
}

report_fs_encryption() {
  [[ $PEERS == *encrypted* ]] || return 0
  table Encryption Workload Plain Encrypted gocryptfs '× gocryptfs'
  encryption_row seq-write "sequential write of $FILE_MIB MiB, MB/s"
  encryption_row seq-read 'sequential read, MB/s'
  encryption_row rand-read 'random 4 KiB reads a second'
  encryption_row rand-write 'random 4 KiB writes a second'
  encryption_row fsync-write '4 KiB writes with fsync a second'
  encryption_row unpack 'unpack /usr/include, files a second'
  encryption_row read-tree 'read that tree, files a second'
}

report_fs() {
  table Filesystem Workload mendfs mergerfs 'btrfs raid6' '× mergerfs' '× btrfs'
  fs_row seq-write "sequential write of $FILE_MIB MiB, MB/s" 1.0 1.0
  fs_row seq-read 'sequential read, MB/s' 1.25 0.5
  fs_row rand-read 'random 4 KiB reads a second' 1.0 0.8
  fs_row rand-write 'random 4 KiB writes a second' 1.0 1.0
  fs_row fsync-write '4 KiB writes with fsync a second' 0.6 2.0
  fs_row unpack 'unpack /usr/include, files a second' 2.5 1.0
  fs_row read-tree 'read that tree, files a second' 1.25 0.7
  report_fs_encryption
  is_selected degraded-read || return 0
  table 'One disk gone' Workload Healthy Degraded Ratio
  row 'sequential read, MB/s' "$(figure healthy-read.mendfs)" "$(figure degraded-read.mendfs)" \
    "$(judge "$(quotient degraded-read.mendfs healthy-read.mendfs)" '>=' 0.7)"
}

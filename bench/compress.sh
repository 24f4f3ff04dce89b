# shellcheck shell=bash
# What compression saves and what it costs, on a 4+2 pool whose members share one device.

COMPRESS_MIB=$(scaled 1024 8)
METHODS=(off lz4 zstd)

copy_by_cp() { cp -r /usr/include "$MNT/"; }
copy_by_tar() { tar -C /usr -cf - include | tar -C "$MNT" -xf -; }

pool_data_mb() { mendfs status --json "$MNT" | jq '.space.live_bytes / 1e6'; }

# Files of up to 2 KiB lie in its metadata, and are left out.
btrfs_data_mb() { btrfs filesystem df --raw "$MNT" | awk -F 'used=' '/^Data/ { print $2 / 1e6 }'; }

# measure_pool_space METHOD TOOL
measure_pool_space() {
  make_dirs 6
  create_pool --compress "$1"
  mount_pool
  "copy_by_$2"
  remount_pool
  record "$2.$1" pool_data_mb
}

measure_btrfs_space() {
  need_command mkfs.btrfs btrfs
  need_loop
  need_filesystem btrfs
  truncate -s 2G btrfs.img
  mkfs.btrfs -q btrfs.img >/dev/null
  mount -o loop,compress=zstd btrfs.img "$MNT"
  "copy_by_$1"
  sync -f "$MNT"
  record "$1.btrfs" btrfs_data_mb
  umount "$MNT"
}

# The source of a kind is kept in the page cache. No run is long enough to see the text repeat.
make_source() {
  [[ ! -e $RESULTS/$1 ]] || return 0
  if [[ $1 == random ]]; then
    head -c "${COMPRESS_MIB}M" /dev/urandom >"$RESULTS/$1"
  else
    touch "$RESULTS/$1"
    while (($(stat -c %s "$RESULTS/$1") < COMPRESS_MIB * MIB)); do
      find /usr/include -type f -exec cat {} + >>"$RESULTS/$1"
    done
    truncate -s "${COMPRESS_MIB}M" "$RESULTS/$1"
  fi
}

# measure_method KIND METHOD. A fresh mount has cold caches, since members are read directly.
measure_method() {
  make_source "$1"
  make_dirs 6
  create_pool --compress "$2"
  mount_pool
  cat "$RESULTS/$1" >/dev/null
  record "$1-write.$2" rate "$(calculate "$COMPRESS_MIB * 1.048576")" \
    dd if="$RESULTS/$1" of="$MNT/large" bs=1M conv=fsync status=none
  remount_pool
  record "$1-read.$2" read_in_sequence large "$COMPRESS_MIB"
  [[ $1 == text ]] || return 0
  remount_pool
  record "$1-rand-read.$2" read_at_random large "$COMPRESS_MIB"
}

measure_compress() {
  local tool method kind
  for tool in cp tar; do
    for method in "${METHODS[@]}"; do if_selected space measure_pool_space "$method" "$tool"; done
    [[ $PEERS != *btrfs* ]] || if_selected space measure_btrfs_space "$tool"
  done
  for kind in random text; do
    for method in "${METHODS[@]}"; do if_selected "$kind" measure_method "$kind" "$method"; done
  done
}

# compress_row KEY TITLE [GOAL]
compress_row() {
  local method share shares=()
  for method in lz4 zstd; do
    share=$(quotient "$1.$method" "$1.off")
    shares+=("$(if [[ ${3-} ]]; then judge "$share" '>=' "$3"; else echo "${share:0:4}"; fi)")
  done
  row "$2" "$(figure "$1.off")" "$(figure "$1.lz4")" "$(figure "$1.zstd")" "${shares[@]}"
}

report_compress() {
  local tool
  table 'Space for /usr/include, MB' 'Copied by' "${METHODS[@]}" 'btrfs zstd' 'zstd × btrfs'
  for tool in cp tar; do
    row "$tool" "$(figure "$tool.off")" "$(figure "$tool.lz4")" "$(figure "$tool.zstd")" \
      "$(figure "$tool.btrfs")" "$(judge "$(quotient "$tool.zstd" "$tool.btrfs")" '<=' 1.1)"
  done
  table 'Speed with compression' Workload "${METHODS[@]}" 'lz4 × off' 'zstd × off'
  compress_row random-write "write $COMPRESS_MIB MiB of random bytes, MB/s" 0.95
  compress_row random-read 'read them, MB/s' 0.95
  compress_row text-write "write $COMPRESS_MIB MiB of text, MB/s"
  compress_row text-read 'read it, MB/s'
  compress_row text-rand-read 'random 4 KiB reads of it a second' 0.5
}

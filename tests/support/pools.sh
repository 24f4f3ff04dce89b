# shellcheck shell=bash
# Pools and test data for tests/mount/lib.sh. The members are ${DISKS[@]}, the mount point is $MNT,
# the daemon's process is $DAEMON and its log is the file $LOG.

mendfs() { "$MENDFS" "$@"; }

# make_dirs COUNT: adds plain directories to DISKS, named d0, d1 and so on.
make_dirs() {
  local i
  for ((i = 0; i < $1; i++)); do
    DISKS+=("$SCRATCH/d${#DISKS[@]}")
    mkdir "${DISKS[-1]}"
  done
}

# make_loop_disks COUNT SIZE [TYPE]: the same, each with a filesystem of its own.
make_loop_disks() {
  local dir
  need_loop
  need_filesystem "${3:-ext4}"
  make_dirs "$1"
  for dir in "${DISKS[@]: -$1}"; do make_disk "$dir" "${@:2}"; done
}

# create_pool [OPTION]...: on all of DISKS. SHARD_SIZE=default gives stripes of the usual size.
create_pool() {
  local size=(--shard-size "${SHARD_SIZE:-256K}")
  [[ ${size[1]} != default ]] || size=()
  expect_exit 0 mendfs create "${size[@]}" "$@" "${DISKS[@]}"
}

# use_key_file FILE: from here on every verb gets that key, and new pools are encrypted.
use_key_file() {
  # shellcheck disable=SC2016
  printf '#!/bin/bash\n[[ $1 != create ]] || set -- "$@" --encrypt\nexec %q "$@" --key-file %q\n' \
    "$MENDFS" "$1" >"$SCRATCH/keyed-mendfs"
  chmod +x "$SCRATCH/keyed-mendfs"
  MENDFS=$SCRATCH/keyed-mendfs
}

# mount_pool [OPTION]...: from those of DISKS that exist.
mount_pool() {
  local dir present=()
  for dir in "${DISKS[@]}"; do [[ ! -d $dir ]] || present+=("$dir"); done
  mount_members "$@" "${present[@]}"
}

# mount_members [OPTION]... DIR...
mount_members() {
  need_fuse
  "$MENDFS" mount -f "$@" "$MNT" >>"$LOG" 2>&1 &
  DAEMON=$!
  eventually 60 daemon_has_mounted
  stat "$MNT" >/dev/null
}

daemon_has_mounted() {
  kill -0 "$DAEMON" 2>/dev/null || fail "the daemon ended without mounting"
  is_mounted "$MNT"
}

# await_daemon: waits for its end, which must be a clean one.
await_daemon() {
  wait "$DAEMON" || fail "the daemon ended with status $?"
  DAEMON=''
}

unmount_pool() {
  expect_exit 0 mendfs unmount "$MNT"
  await_daemon
}

# remount_pool [OPTION]...: so that reads come from the members and not from a cache.
remount_pool() {
  unmount_pool
  mount_pool "$@"
}

# crash_daemon: SIGKILL, and clears the dead mount away.
crash_daemon() {
  { kill -KILL "$DAEMON" && wait "$DAEMON"; } 2>/dev/null || true
  DAEMON=''
  fusermount3 -uz "$MNT"
}

# The daemon's greatest resident size so far, in MiB.
daemon_peak_mib() { awk '/^VmHWM/ { print int($2 / 1024) }' "/proc/$DAEMON/status"; }

# The mount point while there is a daemon, else the first member that has a label.
pool() {
  if [[ -n $DAEMON ]]; then echo "$MNT" && return; fi
  find "${DISKS[@]}" -mindepth 1 -maxdepth 1 -name 'label*' -printf '%h\n' -quit 2>/dev/null || true
}

# status_is [JQ OPTION]... FILTER: for `eventually`.
status_is() {
  capture mendfs status --json "$(pool)"
  [[ $(json "$@") == true ]]
}

# The pool has all its redundancy, and fsck finds nothing.
expect_healthy() {
  expect_exit 0 mendfs fsck --json "$(pool)"
  expect_json '.errors == 0 and .lost_files == []'
  capture mendfs status --json "$(pool)"
  expect_json '.state == "healthy"'
}

# shard_files DIR...: the largest first.
shard_files() { find "${@/%//shards}" -type f -printf '%s %p\n' | sort -k1,1nr -k2 | cut -d' ' -f2-; }

# shard_bytes DIR...
shard_bytes() {
  find "${@/%//shards}" -ignore_readdir_race -type f -printf '%s\n' |
    awk '{ sum += $1 } END { printf "%.0f\n", sum }'
}

# throttle_disk DIR READ WRITE: in bytes a second, for the daemon. 0 lifts a limit.
throttle_disk() {
  local group
  group=$(throttle_group "$SCRATCH")
  set_throttle "$group" "$@"
  echo "$DAEMON" >"$group/cgroup.procs"
}

# random_file PATH SIZE
random_file() { head -c "$2" /dev/urandom >"$1"; }

# fill_tree DIR [MIB]: files of awkward sizes, links and a hole, around one file of MIB (default 6).
fill_tree() {
  local size
  mkdir -p "$1/small/deep/er" "$1/empty"
  random_file "$1/big" "${2:-6}M"
  for size in 0 1 511 4095 4096 4097 65537 300001; do random_file "$1/small/$size" "$size"; done
  random_file "$1/small/deep/er/a name with spaces" 1000
  chmod 640 "$1/small/511"
  ln "$1/small/4097" "$1/hard"
  ln -s small/4096 "$1/soft"
  truncate -s 1M "$1/sparse"
  echo end >>"$1/sparse"
}

# put_tree NAME [MIB]: a new tree in $SCRATCH/expected and, durably, in the pool.
put_tree() {
  fill_tree "$SCRATCH/expected/$1" "${2:-6}"
  cp -a "$SCRATCH/expected/$1" "$MNT/"
  sync "$MNT/$1/big" "$MNT"
}

# The pool holds what put_tree wrote, and nothing else.
expect_contents() { expect_same_tree "$SCRATCH/expected" "$MNT"; }

# shuffle NAME: reorders that array, the same way for the same seed.
shuffle() {
  local -n items=$1
  local i other item
  for ((i = ${#items[@]} - 1; i > 0; i--)); do
    other=$((RANDOM % (i + 1))) item=${items[i]}
    items[i]=${items[other]} items[other]=$item
  done
}

# flip_byte FILE OFFSET
flip_byte() {
  local byte
  byte=$(od -An -tu1 -j "$2" -N1 "$1")
  printf '%b' "\\0$(printf %o $((byte ^ 255)))" | dd of="$1" bs=1 seek="$2" conv=notrunc status=none
}

# wipe_disk DIR...: leaves each empty, like a new disk in the old one's place.
wipe_disk() { find "$@" -mindepth 1 -ignore_readdir_race ! -name lost+found -delete; }

# rebuild_onto DIR...: which must bring all redundancy back.
rebuild_onto() {
  local dir options=()
  for dir; do
    mkdir -p "$dir"
    options+=(--onto "$dir")
  done
  expect_exit 0 mendfs rebuild --json "$(pool)" "${options[@]}"
  expect_json '.lost_files == []'
}

# disks_where FILTER: the paths of those disks in `status`, such as '.metadata'.
disks_where() {
  capture mendfs status --json "$(pool)"
  json ".disks[] | select($1) | .path"
}

await_missing() { eventually 20 status_is ".disks[] | select(.path == \"$1\") | .state != \"online\""; }
await_healthy() { eventually 60 status_is '.state == "healthy"'; }

# expect_contents_without DIR...: the pool mounts and reads the same while those members are away.
expect_contents_without() {
  local dir
  [[ -z $DAEMON ]] || unmount_pool
  for dir; do take_away "$dir"; done
  mount_pool -o ro
  expect_contents
  unmount_pool
  for dir; do bring_back "$dir"; done
}

# A loop disk leaves an empty directory behind, as one that failed to mount does.
take_away() { if [[ -e $1.img ]]; then umount --lazy "$1"; else mv "$1" "$1.away"; fi; }
bring_back() { if [[ -e $1.img ]]; then attach_disk "$1"; else mv "$1.away" "$1"; fi; }

# expect_refused_mount [OPTION]... DIR...: captures the refusal, which must write to no member.
expect_refused_mount() {
  local before
  before=$(fingerprint "$SCRATCH"/d[0-9]*)
  expect_failure timeout 60 "$MENDFS" mount "$@" "$MNT"
  ! is_mounted "$MNT" || fail "refused, yet mounted"
  expect_equal "$(fingerprint "$SCRATCH"/d[0-9]*)" "$before" "members after a refusal"
}

# small_pool [MIB]: a mounted 4+2 pool on DISKS, or on six new directories, that holds the tree "a".
small_pool() {
  ((${#DISKS[@]})) || make_dirs 6
  create_pool --parity 2
  mount_pool
  put_tree a "${1:-6}"
}

# shellcheck shell=bash
# Loop-device disks, throttles and their clean-up, for the mount tests and the benchmarks.
# Sourcing this file only defines functions.

PATH=$PATH:/usr/sbin:/sbin

# attach_image IMAGE: prints a loop device that bypasses the page cache where it can.
attach_image() {
  local device
  device=$(losetup --find --show "$1") || return
  losetup --direct-io=on "$device" 2>/dev/null || true
  echo "$device"
}

# attach_disk DIR: mounts DIR.img on DIR. The loop device goes away with the mount.
attach_disk() {
  local device status=0
  device=$(attach_image "$1.img")
  mount -o noatime "$device" "$1" || status=$?
  losetup --detach "$device"
  return "$status"
}

# make_disk DIR SIZE [ext4|xfs|btrfs|tmpfs]: an empty filesystem of its own on DIR.
make_disk() {
  local dir=$1 size=$2 type=${3:-ext4}
  mkdir -p "$dir"
  if [[ $type == tmpfs ]]; then
    mount -t tmpfs -o "size=$size" tmpfs "$dir"
    return
  fi
  rm -f "$dir.img"
  truncate -s "$size" "$dir.img"
  case $type in
    # Lazy initialisation would write in the background, and disturb the device's counters.
    ext4) mkfs.ext4 -q -b 4096 -m 0 -E assume_storage_prezeroed=1 "$dir.img" ;;
    *) "mkfs.$type" -q "$dir.img" >/dev/null ;;
  esac
  attach_disk "$dir"
}

# kill_disk DIR...: drops unsynced data and fails all later I/O. On every disk, it is a power cut.
kill_disk() {
  xfs_io -x -c shutdown "$1"
  (($# == 1)) || kill_disk "${@:2}"
}

# revive_disk DIR...: mounts each disk afresh, with cold caches. Nothing may hold it open.
revive_disk() {
  local dir
  for dir; do
    if is_mounted "$dir"; then umount "$dir"; fi
    attach_disk "$dir"
  done
}

freeze_disk() { fsfreeze --freeze "$1"; }
thaw_disk() { fsfreeze --unfreeze "$1"; }

# These two never touch the mount, which may be dead or hung.
is_mounted() { findmnt --noheadings --list --output TARGET | grep -xF -- "$1" >/dev/null; }
device_of() { findmnt --noheadings --raw --output MAJ:MIN --nocanonicalize --mountpoint "$1"; }

# device_counter FIELD DIR...: the sum of one field of the disks' kernel statistics.
device_counter() {
  local dir fields sum=0
  for dir in "${@:2}"; do
    read -ra fields <"/sys/dev/block/$(device_of "$dir")/stat"
    sum=$((sum + fields[$1 - 1]))
  done
  echo "$sum"
}
device_reads() { device_counter 1 "$@"; }
device_bytes_read() { echo $((512 * $(device_counter 3 "$@"))); }
device_bytes_written() { echo $((512 * $(device_counter 7 "$@"))); }

# throttle_group SCRATCH: the control group that belongs to that folder. Fails if there can be none.
throttle_group() {
  if [[ -w /sys/fs/cgroup/blkio ]]; then
    echo "/sys/fs/cgroup/blkio$(sed -n 's/^[0-9]*:blkio://p' /proc/self/cgroup)/${1##*/}"
  elif [[ -w /sys/fs/cgroup ]] && grep -qsw io /sys/fs/cgroup/cgroup.subtree_control; then
    echo "/sys/fs/cgroup/${1##*/}"
  else
    return 1
  fi
}

# set_throttle GROUP DIR READ WRITE: limits that disk, in bytes a second. 0 lifts a limit.
set_throttle() {
  local group=$1 device
  device=$(device_of "$2")
  mkdir -p "$group"
  if [[ -e $group/io.max ]]; then
    echo "$device rbps=${3/#0/max} wbps=${4/#0/max}" >"$group/io.max"
  else
    echo "$device $3" >"$group/blkio.throttle.read_bps_device"
    echo "$device $4" >"$group/blkio.throttle.write_bps_device"
  fi
}

lift_throttles() {
  local file device
  for file in "$1"/io.max "$1"/blkio.throttle.{read,write}_bps_device; do
    [[ -e $file ]] || continue
    while read -r device _; do
      if [[ $file == */io.max ]]; then echo "$device rbps=max wbps=max"; else echo "$device 0"; fi \
        >"$file"
    done <<<"$(<"$file")"
  done 2>/dev/null || true
}

# mounts_under DIR: prints "TYPE MOUNTPOINT" for each, the newest first.
mounts_under() {
  local type target
  findmnt --noheadings --list --output FSTYPE,TARGET | tac | while read -r type target; do
    if [[ $target == "$1"/* ]]; then echo "$type $target"; fi
  done
}

# unstick SCRATCH: frees every process that waits for a frozen or throttled disk there.
unstick() {
  local type target group
  while read -r type target; do
    [[ $type == fuse* ]] || thaw_disk "$target" 2>/dev/null || true
  done < <(mounts_under "$1")
  if group=$(throttle_group "$1"); then lift_throttles "$group"; fi
}

# remove_scratch SCRATCH: unmounts, detaches and deletes all that is in that folder.
remove_scratch() {
  local type target group image device
  unstick "$1"
  while read -r type target; do
    if ((EUID == 0)); then
      umount --no-canonicalize --force --lazy "$target"
    else
      fusermount3 -uz "$target"
    fi || true
  done < <(mounts_under "$1")
  while read -r device image; do
    [[ $image != "$1"/* ]] || losetup --detach "$device" 2>/dev/null || true
  done < <(losetup --list --noheadings --output NAME,BACK-FILE 2>/dev/null)
  if group=$(throttle_group "$1"); then rmdir "$group" 2>/dev/null || true; fi
  ((EUID == 0)) || chmod -R u+rwX "$1" 2>/dev/null || true
  # A daemon that has just lost its mount may still be writing.
  rm -rf --one-file-system "$1" 2>/dev/null || { sleep 2 && rm -rf --one-file-system "$1"; }
}

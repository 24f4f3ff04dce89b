#!/bin/bash
# Pools under the system's own mount, umount and sync, with the helpers installed.
# exclusive: its mount namespace would hold copies of other tests' mounts
source "$(dirname "$0")/lib.sh"
need_fuse
use_private_mounts
need_filesystem overlay

mkdir helpers
for helper in mount.mendfs {,u}mount.fuse{,blk}.mendfs fsck.mendfs; do
  ln -s "$MENDFS" "helpers/$helper"
done
mount -t overlay -o "lowerdir=$SCRATCH/helpers:$(realpath /sbin)" helpers /sbin
export LIBMOUNT_UTAB=$SCRATCH/utab LIBMOUNT_FSTAB=$SCRATCH/fstab

# fstab_pool OPTIONS: a pool with a line in fstab, not mounted.
fstab_pool() {
  ((${#DISKS[@]})) || make_dirs 3
  create_pool
  SOURCE=$(IFS=: && echo "${DISKS[*]}")
  echo "$SOURCE $MNT mendfs $1 0 0" >"$LIBMOUNT_FSTAB"
}

# expect_flags WORD...: the mount shows each, or with a ! before it does not.
expect_flags() {
  local word shown
  shown=$(findmnt -no OPTIONS "$MNT")
  for word; do
    if [[ $word == !* ]]; then [[ ,$shown, != *,${word#!},* ]]; else [[ ,$shown, == *,$word,* ]]; fi ||
      fail "not $word: $shown"
  done
}

need_syncfs() {
  need_loop
  printf '%s\n' 6.18 "$(uname -r)" | sort -VC || skip "needs Linux 6.18"
}

# leaves_the_disks_free MOUNTPOINT: as at a shutdown.
leaves_the_disks_free() {
  random_file file 12M
  cp file "$1/file"
  umount "$1"
  umount "${DISKS[@]}"
  revive_disk "${DISKS[@]}"
  mount_pool -o ro
  cmp file "$MNT/file"
  unmount_pool
}

a_plain_umount_waits() {
  make_loop_disks 3 128M
  fstab_pool defaults
  mendfs mount "${DISKS[@]}" "$MNT"
  leaves_the_disks_free "$MNT"
  mount "$MNT"
  leaves_the_disks_free mnt
  mount -t mendfs -o syncfs "$SOURCE" "$MNT"
  leaves_the_disks_free "$MNT"

  mount "$MNT"
  mkdir bound
  mount --bind "$MNT" bound
  umount "$MNT"
  leaves_the_disks_free "$SCRATCH/bound"
}

# Leaves a change that was accepted, and cannot be committed.
lose_all_disks_after_a_write() {
  echo accepted >"$MNT/$1"
  kill -STOP "$DAEMON"
  kill_disk "${DISKS[@]}"
  kill -CONT "$DAEMON"
  # In case a commit came before the stop.
  touch "$MNT/$1" 2>/dev/null || true
}

umount_reports_a_failed_commit() {
  local dir
  need_command xfs_io
  make_loop_disks 3 64M
  small_pool 1
  remount_pool -o timeout=2
  lose_all_disks_after_a_write file
  expect_exit 32 umount "$MNT"
  expect_output 'could not be stored' "${DISKS[@]}" 'stays mounted' 'umount -l'
  expect_exit 2 mendfs unmount "$MNT"
  expect_output 'stays mounted' 'unmount -l'
  for dir in "${DISKS[@]}"; do eventually 30 umount "$dir" 2>/dev/null; done
  revive_disk "${DISKS[@]}"
  await_healthy
  remount_pool -o timeout=2
  expect_equal "$(<"$MNT/file")" accepted

  lose_all_disks_after_a_write lost
  kill -TERM "$DAEMON"
  if wait "$DAEMON"; then fail "the daemon reported no failure"; fi
  DAEMON=''
  ! is_mounted "$MNT" || fail "still mounted"
  grep -q "could not be stored: too many disks are away: ${DISKS[0]}" "$LOG"
}

a_remount_is_refused_without_enough_disks() {
  make_dirs 3
  create_pool
  : >"$LIBMOUNT_FSTAB"
  mendfs mount -o ro "${DISKS[0]}" "$MNT"
  take_away "${DISKS[0]}" && take_away "${DISKS[1]}" && take_away "${DISKS[2]}"
  expect_exit 32 mount -o remount,rw "$MNT"
  expect_output 'stays read-only' "${DISKS[1]}"
  expect_flags ro
  # The only member that was named stays away.
  bring_back "${DISKS[1]}" && bring_back "${DISKS[2]}"
  eventually 20 status_is '[.disks[].state] == ["missing", "online", "online"]'
  mount -o remount,rw "$MNT"
  touch "$MNT/new"
  umount "$MNT"
}

umount_clears_a_dead_mount_and_detaches_a_busy_one() {
  small_pool 1
  { kill -KILL "$DAEMON" && wait "$DAEMON"; } 2>/dev/null || true
  expect_exit 0 umount "$MNT"
  expect_output 'had stopped'
  mount_pool
  exec 8>"$MNT/open"
  expect_exit 32 umount "$MNT"
  expect_output busy
  umount --lazy "$MNT"
  echo late >&8
  exec 8>&-
  await_daemon
  mount_pool
  expect_equal "$(cat "$MNT/open")" late
}

a_remount_stops_writes_and_commits() {
  small_pool 1
  : >"$LIBMOUNT_FSTAB"
  remount_pool -o noexec,nosymfollow,allow_other
  exec 8>"$MNT/open"
  expect_exit 32 mount -o remount,ro "$MNT"
  expect_output busy
  exec 8>&-
  mount -o remount,ro "$MNT"
  expect_flags ro nosuid nodev noexec nosymfollow noatime allow_other
  expect_failure touch "$MNT/new"
  expect_output Read-only
  mount -o remount,rw,exec,relatime "$MNT"
  expect_flags rw nosuid nodev !noexec nosymfollow relatime
  mendfs mount -o remount,dev "$MNT"
  expect_flags rw nosuid !nodev nosymfollow relatime

  echo kept >"$MNT/new"
  mendfs mount -o remount,ro "$MNT"
  crash_daemon
  mount_pool -o ro
  expect_equal "$(cat "$MNT/new")" kept
  exec 8<"$MNT/new"
  # Another reader of a member keeps writers out.
  exec 9<"${DISKS[0]}"
  flock --shared 9
  expect_exit 32 mount -o remount,rw "$MNT"
  exec 9<&-
  expect_output 'stays read-only' 'in use'
  expect_flags ro
  expect_equal "$(dd if="$MNT/new" iflag=direct status=none)" kept
  mount -o remount,rw "$MNT"
  echo fresh | dd of="$MNT/later" conv=fsync status=none
  rm "$MNT/new"
  expect_equal "$(dd if=/dev/fd/8 iflag=direct status=none)" kept "a file that was open throughout"
  exec 8<&-
  crash_daemon
  mount_pool
  expect_equal "$(cat "$MNT/later")" fresh
  expect_healthy
}

flags_reach_the_kernel() {
  fstab_pool dev,suid
  mount "$MNT"
  expect_flags !nodev !nosuid noatime
  mknod "$MNT/null" c 1 3
  echo gone >"$MNT/null"
  ln -s null "$MNT/link"
  mount -o remount,ro "$MNT"
  expect_flags ro !nodev !nosuid noatime
  umount "$MNT"

  mount -o nodev,nosuid,nosymfollow,strictatime "$MNT"
  expect_flags nodev nosuid !noatime !relatime
  expect_failure cat "$MNT/null"
  expect_failure stat --dereference "$MNT/link"
  umount "$MNT"

  mount_pool -o nodiratime
  expect_flags nodev nosuid nodiratime relatime
}

sync_waits_for_the_pool() {
  local how
  need_syncfs
  need_command xfs_io
  make_loop_disks 3 128M
  create_pool
  for how in syncfs sync; do
    mount_pool -o syncfs
    random_file file 5M
    cp file "$MNT/$how"
    if [[ $how == sync ]]; then sync; else sync --file-system "$MNT"; fi
    kill -STOP "$DAEMON"
    kill_disk "${DISKS[@]}"
    crash_daemon
    revive_disk "${DISKS[@]}"
    mount_pool
    cmp file "$MNT/$how"
    unmount_pool
  done
}

# Another test may take the device at once, but it then has another number in this sequence.
loop_state() { cat "/sys/dev/block/$1/diskseq"; }
loop_has_changed() { [[ $(loop_state "$1") != "$2" ]]; }

a_syncfs_mount_is_found_and_frees_its_device() {
  local ending device state
  need_syncfs
  fstab_pool syncfs
  mount --all
  mount --all
  expect_equal "$(findmnt -rno SOURCE,FSTYPE "$MNT")" "$SOURCE fuseblk.mendfs"
  expect_equal "$(cat "/sys/class/bdi/$(device_of "$MNT")-fuseblk/read_ahead_kb")" 4096
  expect_exit 0 "$ROOT/dist/scrub-mounted" "$SCRATCH"
  expect_exit 0 mendfs status --json "$MNT"
  expect_json '.mounted and .last_scrub != null'
  : >"$LIBMOUNT_FSTAB"
  mount -o remount,ro "$MNT"
  expect_flags ro
  umount "$SOURCE"

  for ending in unmount TERM KILL; do
    mount_pool -o syncfs
    device=$(device_of "$MNT")
    state=$(loop_state "$device")
    case $ending in
      unmount) unmount_pool ;;
      TERM) kill -TERM "$DAEMON" && await_daemon ;;
      KILL) crash_daemon ;;
    esac
    ! is_mounted "$MNT" || fail "still mounted after $ending"
    eventually 10 loop_has_changed "$device" "$state"
  done
}

an_old_kernel_mounts_without_syncfs() {
  fstab_pool syncfs
  expect_exit 0 setarch --uname-2.6 "$MENDFS" mount -o syncfs "$SOURCE" "$MNT"
  expect_output 'without the option syncfs' 'Linux 6.18'
  expect_equal "$(findmnt -rno FSTYPE "$MNT")" fuse.mendfs
  umount "$MNT"
}

a_members_path_may_hold_a_colon() {
  DISKS=("$SCRATCH/usb-0:1" "$SCRATCH/odd:/pool" "$SCRATCH/usb-0:2")
  mkdir -p "${DISKS[@]}"
  create_pool
  SOURCE="${DISKS[0]}:$SCRATCH/odd\\:/pool:${DISKS[2]}"
  echo "$SOURCE $MNT mendfs defaults 0 0" >"$LIBMOUNT_FSTAB"
  mount --all
  mount --all
  expect_healthy
  umount "$MNT"
  expect_exit 0 fsck.mendfs "$SOURCE"

  # What the mount table shows names the pool too, and the generator's colon does no harm.
  mount_pool
  expect_exit 0 mendfs status "$(findmnt -no SOURCE "$MNT")"
  unmount_pool
  rm -r "${DISKS[0]}"
  mount -t mendfs ":$SOURCE" "$MNT"
  expect_equal "$(findmnt -no SOURCE "$MNT")" "$SOURCE"
  expect_exit 1 mendfs status --json "$MNT"
  expect_json '[.disks[] | select(.state == "online")] | length == 2'
  umount "$MNT"
}

run_scenarios a_plain_umount_waits umount_reports_a_failed_commit \
  umount_clears_a_dead_mount_and_detaches_a_busy_one a_remount_stops_writes_and_commits \
  flags_reach_the_kernel sync_waits_for_the_pool a_syncfs_mount_is_found_and_frees_its_device \
  an_old_kernel_mounts_without_syncfs a_members_path_may_hold_a_colon \
  a_remount_is_refused_without_enough_disks

#!/bin/bash
# Another user can neither change a pool through its mount nor read its members.
# exclusive: its mount namespace would hold copies of other tests' mounts
source "$(dirname "$0")/lib.sh"
use_private_mounts

# A copy of the program that any user can reach, in a folder where their sanitizers can report.
prepare_nobody() {
  cp "$MENDFS" mendfs
  chmod 1777 "$SCRATCH"
  as_nobody test -x "$SCRATCH/mendfs" || skip "needs a TMPDIR that other users can reach"
  as_nobody mkdir theirs
}

expect_denied() {
  expect_failure as_nobody ./mendfs "$@"
  grep -qiE 'denied|owner|permi' "$OUT" "$ERR" || fail "refused for another reason: $(last_output)"
}

cannot_change_a_shared_mount() {
  local action
  prepare_nobody
  small_pool
  remount_pool -o allow_other
  chmod 777 "$MNT"
  as_nobody cmp expected/a/big "$MNT/a/big"

  expect_denied add "$MNT" --disk theirs
  expect_denied add "$MNT" --disk theirs --spare
  expect_denied remove "$MNT" --disk "${DISKS[0]}" --onto theirs
  expect_denied convert "$MNT" --code rs:k=5,m=1
  expect_denied rebuild "$MNT" --onto theirs
  expect_denied fsck --repair "$MNT"
  expect_failure as_nobody ./mendfs unmount "$MNT"

  chmod 600 "$MNT/a/big"
  expect_exit 0 mendfs snapshot create "$MNT" one
  chmod 644 "$MNT/a/big"
  expect_denied snapshot create "$MNT"
  for action in delete rollback diff; do expect_denied snapshot "$action" "$MNT" one; done
  expect_denied send "$MNT" one
  expect_denied receive "$MNT" </dev/null
  as_nobody cmp expected/a/hard "$MNT/.snapshots/one/a/hard"
  expect_failure as_nobody cat "$MNT/.snapshots/one/a/big"
  expect_output 'Permission denied'

  expect_empty theirs
  expect_exit 0 mendfs status --json "$MNT"
  expect_json '(.disks | length) == 6 and .can_lose == 2 and .jobs == []'
}

cannot_read_members() {
  local file
  prepare_nobody
  umask 0
  small_pool
  unmount_pool
  wipe_disk "${DISKS[5]}"
  chmod 777 "${DISKS[5]}"
  rebuild_onto "${DISKS[5]}"
  while read -r file; do
    expect_failure as_nobody head -c 1 "$file"
    expect_output 'Permission denied'
  done < <(find "${DISKS[@]}" -type f)
  expect_denied extract "${DISKS[@]}" --to theirs
  expect_empty theirs
}

# Root's repairs must not lock the owner out.
root_repairs_a_users_pool() {
  prepare_nobody
  make_dirs 6
  chown 65534:65534 "${DISKS[@]}"
  expect_exit 0 as_nobody ./mendfs create --shard-size 256K "${DISKS[@]}"
  mount_pool
  put_tree a
  unmount_pool
  rm -r "${DISKS[0]}"
  rebuild_onto "${DISKS[0]}"
  expect_exit 0 as_nobody ./mendfs fsck --repair "${DISKS[@]}"
  expect_equal "$(find "${DISKS[@]}" ! -uid 65534)" '' "files that the owner does not own"
}

# Many containers keep /dev/fuse to root. This node is seen in the test's namespace alone.
open_fuse_to_all() {
  need_fuse
  if ! as_nobody test -w /dev/fuse; then
    mkdir dev
    mount -t tmpfs tmpfs dev
    cp -a /dev/fuse dev/fuse || skip "needs to make a device node"
    chmod 666 dev/fuse
    mount --bind dev/fuse /dev/fuse
  fi
}

an_ordinary_user_mounts() {
  open_fuse_to_all
  prepare_nobody
  make_dirs 6
  fill_tree expected
  chown -hR 65534:65534 "${DISKS[@]}" "$MNT" expected
  expect_exit 0 as_nobody ./mendfs create "${DISKS[@]}"
  expect_exit 0 as_nobody ./mendfs mount -o syncfs "${DISKS[@]}" "$MNT"
  expect_output 'without the option syncfs (it needs root)'
  expect_exit 0 findmnt -no FSTYPE,OPTIONS "$MNT"
  expect_output fuse.mendfs nosuid,nodev,noatime
  expect_exit 2 as_nobody ./mendfs mount -o remount,ro "$MNT"
  expect_output 'only root'
  as_nobody cp -a expected "$MNT/a"
  wipe_disk "${DISKS[0]}"
  expect_exit 0 as_nobody ./mendfs rebuild "$MNT" --onto "${DISKS[0]}"
  as_nobody diff -r expected "$MNT/a"
  expect_exit 0 as_nobody ./mendfs unmount "$MNT"

  expect_exit 0 as_nobody ./mendfs mount -o strictatime,nodiratime "${DISKS[@]}" "$MNT"
  as_nobody diff -r expected "$MNT/a"
  ln -s mendfs umount.fuse.mendfs
  expect_exit 0 as_nobody ./umount.fuse.mendfs "$MNT"
  ! is_mounted "$MNT" || fail "still mounted"
}

run_scenarios cannot_change_a_shared_mount cannot_read_members root_repairs_a_users_pool \
  an_ordinary_user_mounts

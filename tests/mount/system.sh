#!/bin/bash
# The helpers of mkfs, mount and fsck, the systemd parts, the manual and the demo.
source "$(dirname "$0")/lib.sh"

helper_pool() {
  local helper
  need_fuse
  mkdir sbin
  for helper in mkfs.mendfs mount.mendfs fsck.mendfs umount.fuse.mendfs; do
    ln -s "$MENDFS" "sbin/$helper"
  done
  PATH=$SCRATCH/sbin:$PATH:/usr/sbin
  make_dirs 3
  SOURCE=$SCRATCH/d0:$SCRATCH/d1:$SCRATCH/d2
  expect_exit 0 mkfs -t mendfs -q --shard-size 256K "$SOURCE"
  expect_equal "$(cat "$OUT")" ''
}

the_mount_helper_takes_a_line_of_fstab() {
  helper_pool
  expect_exit 0 mount.mendfs "$SOURCE" "$MNT" -f -o rw
  ! is_mounted "$MNT" || fail "-f mounted"
  expect_exit 1 mount.mendfs
  expect_exit 32 mount.mendfs "$SOURCE" "$MNT" -o colour
  expect_exit 0 mount.mendfs "$SOURCE" "$MNT" -s -n -v \
    -o rw,noexec,noatime,relatime,lazytime,nofail,_netdev,x-systemd.after=a.mount,colour,wait=5
  expect_exit 0 findmnt -no SOURCE,FSTYPE,OPTIONS "$MNT"
  expect_output "$SOURCE" fuse.mendfs noexec
  echo kept >"$MNT/file"
  expect_exit 0 umount.fuse.mendfs "$MNT" -n -t fuse.mendfs
  rm -r d0
  expect_exit 0 mount.mendfs "$SOURCE" "$MNT" -o ro
  expect_equal "$(cat "$MNT/file")" kept
  expect_failure touch "$MNT/new"
  expect_exit 0 umount.fuse.mendfs "$MNT"
}

the_fsck_helper_takes_the_flags_of_fsck() {
  helper_pool
  mount_pool
  put_tree tree 2
  unmount_pool
  flip_byte "$(shard_files d0 | sed -n 1p)" 100000
  expect_exit 0 fsck.mendfs -a -C0 "$SOURCE"
  expect_output 'No check is needed'
  expect_exit 4 fsck.mendfs -n "$SOURCE"
  expect_exit 1 fsck.mendfs -f -p "$SOURCE"
  expect_exit 0 fsck.mendfs -y "$SOURCE"
  expect_exit 16 fsck.mendfs -Z "$SOURCE"
}

the_monthly_scrub_repairs_mounted_pools() {
  helper_pool
  mount_pool
  put_tree tree 2
  remount_pool
  flip_byte "$(shard_files d0 | sed -n 1p)" 100000
  expect_exit 0 "$ROOT/dist/scrub-mounted" "$SCRATCH"
  expect_exit 0 mendfs status --json "$MNT"
  expect_json '.last_scrub.repaired >= 1'
}

a_pool_is_ordered_after_its_disks() {
  need_command systemd-escape
  printf '%s\n' '/dev/sdx /mnt/a ext4 nofail 0 2' \
    '/mnt/a/pool:/mnt/b\040c /srv/my\040pool mendfs nofail 0 0' >fstab
  mkdir units
  SYSTEMD_FSTAB=$SCRATCH/fstab expect_exit 0 "$ROOT/dist/systemd/mendfs-generator" units
  expect_equal "$(ls -N units)" 'srv-my\x20pool.mount.d'
  expect_exit 0 cat units/*/*.conf
  expect_output After=mnt-a.mount 'After=mnt-b\x20c.mount'
  ! grep network "$OUT" || fail "local disks need no network"

  echo 's3://a@b/c:/mnt/a/pool:s3://d/e/f:/mnt/g:s3://h /srv/remote mendfs nofail 0 0' >fstab
  SYSTEMD_FSTAB=$SCRATCH/fstab expect_exit 0 "$ROOT/dist/systemd/mendfs-generator" units
  expect_equal "$(xargs <units/srv-remote*/*.conf)" "[Unit] $(printf 'After=%s.mount ' mnt-a-pool mnt-a mnt-g mnt
  )Wants=network-online.target After=network-online.target"
}

# By systemd's own reading of the units.
a_pool_requires_none_of_its_disks() {
  local generator=/lib/systemd/system-generators/systemd-fstab-generator unit disk
  need_command systemd-escape systemd-analyze "$generator"
  mkdir units real
  ln -s real link
  printf '%s\n' '/dev/sdx /mnt/a ext4 nofail 0 0' '/dev/sdy /mnt/usb-0:1 ext4 nofail 0 0' \
    '/dev/sdz /mnt/c: ext4 nofail 0 0' \
    "/mnt/a/100%:/mnt/usb-0:1/pool:/mnt/c\\:/pool $SCRATCH/link/pool mendfs nofail 0 0" >fstab
  export SYSTEMD_FSTAB=$SCRATCH/fstab
  expect_exit 0 "$generator" "$SCRATCH"/units{,,}
  expect_exit 0 "$ROOT/dist/systemd/mendfs-generator" units
  unit=$(systemd-escape --path --suffix=mount "$SCRATCH/real/pool")
  SYSTEMD_LOG_LEVEL=debug SYSTEMD_UNIT_PATH=$SCRATCH/units: capture systemd-analyze verify -- "$unit"
  expect_output 'What: :/mnt/a/100%:/mnt/usb-0:1/pool:/mnt/c\:/pool'
  for disk in /mnt/a /mnt/usb-0:1 /mnt/c:; do
    expect_output "After: $(systemd-escape --path --suffix=mount "$disk")"
  done
  expect_equal "$(grep -E 'Requires: mnt-' "$OUT" || true)" '' "requirements"
}

the_manual_renders_without_warnings() {
  local page
  need_command man
  for page in "$ROOT"/man/*.[158]; do
    MANWIDTH=80 expect_exit 0 man --warnings --local-file "$page"
    expect_equal "$(cat "$ERR")" '' "warnings for $page"
  done
}

the_demo_runs_and_cleans_up() {
  need_fuse
  fill_tree tree
  mkdir temporary
  TMPDIR=$SCRATCH/temporary expect_exit 0 "$ROOT/tools/demo" tree
  expect_output degraded 'Reed-Solomon would have read' 'pool of your own'
  expect_empty temporary
}

run_scenarios the_mount_helper_takes_a_line_of_fstab the_fsck_helper_takes_the_flags_of_fsck \
  the_monthly_scrub_repairs_mounted_pools a_pool_is_ordered_after_its_disks \
  a_pool_requires_none_of_its_disks the_manual_renders_without_warnings \
  the_demo_runs_and_cleans_up

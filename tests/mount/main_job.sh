#!/bin/bash
# The main job: copy real files in, lose disks, rebuild, and find everything the same.
source "$(dirname "$0")/lib.sh"

lose_rebuild_and_lose_more() {
  make_dirs 6
  SHARD_SIZE=default create_pool
  expect_output st:k=4,m=2,alpha=8
  mount_pool -o memory=511M
  mkdir expected
  cp -a "$(sized /usr/include/linux /usr/include)" expected/include
  random_file expected/huge "$(sized 150M 4G)"
  cp -a expected/. "$MNT"

  eventually 10 rm -rf "${DISKS[1]}"
  expect_contents
  put_tree later
  await_missing "${DISKS[1]}"
  expect_exit 1 mendfs status --json "$MNT"
  expect_json '.state == "degraded" and .can_lose == 1'
  expect_contents_from_disks

  rebuild_onto "${DISKS[1]}"
  expect_json '.bytes_rebuilt > 0 and .bytes_read < .rs_bytes_read'
  expect_healthy

  rm -r "${DISKS[0]}" "${DISKS[4]}"
  expect_contents_from_disks
  # A sanitizer's shadow memory is not the daemon's.
  grep -q '__[at]san_init' "$MENDFS" || expect_at_most "$(daemon_peak_mib)" 511 "peak memory in MiB"
  remount_pool
  expect_contents
}

# Drops the kernel's copy of the files, so that the running daemon has to serve them.
expect_contents_from_disks() {
  sync "$MNT/huge"
  dd if="$MNT/huge" iflag=nocache count=0 status=none
  expect_contents
}

large_files_take_their_share() {
  local mib
  mib=$(sized 256 4000)
  make_dirs 6
  SHARD_SIZE=default create_pool
  mount_pool
  head -c "${mib}M" /dev/zero | tr '\0' x | split -b 100M - "$MNT/part"
  unmount_pool
  expect_at_most "$(ratio "$(du -csB1 "${DISKS[@]}" | awk 'END { print $1 }')" $((mib * MIB * 6 / 4)))" \
    1.02 "space over n/k times the size"
}

shards_fit_in() { (($(shard_bytes "${DISKS[@]}") <= $1)); }

dead_space_comes_back() {
  small_pool 4
  put_tree b 16
  random_file "$MNT/b/big" 16M
  sync "$MNT/b/big"
  rm -r "$MNT/b" expected/b
  eventually 30 shards_fit_in $((12 * MIB))
  remount_pool
  expect_contents
  expect_healthy
}

writes_go_on_with_m_disks_gone() {
  small_pool
  unmount_pool
  rm -r "${DISKS[2]}" "${DISKS[5]}"
  mount_pool
  put_tree b
  remount_pool
  expect_contents
  rebuild_onto "${DISKS[2]}" "${DISKS[5]}"
  expect_healthy
  expect_contents_without "${DISKS[0]}" "${DISKS[1]}"
}

run_scenarios lose_rebuild_and_lose_more large_files_take_their_share dead_space_comes_back \
  writes_go_on_with_m_disks_gone

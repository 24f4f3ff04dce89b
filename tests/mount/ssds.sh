#!/bin/bash
# Pools with SSD members, beside disks whose requests the kernel counts. ssd_test has the longer
# courses, by an injected clock.
source "$(dirname "$0")/lib.sh"

# create_with_ssds COUNT: 2+1 on DISKS. They are in SSDS, and one disk leads a mount to them.
create_with_ssds() {
  local i options=()
  SSDS=()
  for ((i = 0; i < $1; i++)); do
    SSDS+=("$SCRATCH/ssd$i")
    options+=(--ssd "${SSDS[i]}")
  done
  mkdir "${SSDS[@]}"
  create_pool "${options[@]}"
}

requests() { echo "$(device_reads "$@") reads, $(device_bytes_written "$@") bytes written"; }

# Nothing is left in the disks' caches, and nothing for their filesystems to write.
mount_cold() {
  unmount_pool
  revive_disk "${DISKS[@]}"
  mount_pool
  sync -f "${DISKS[@]}"
  BEFORE=$(requests "${DISKS[@]}")
}

expect_asleep() {
  sync -f "${DISKS[@]}"
  expect_equal "$(requests "${DISKS[@]}")" "$BEFORE" "requests to the hard disks"
}

one_serves_listings_and_a_read_wakes_one_disk() {
  local dir woken=0
  local -A reads=()
  need_command rsync
  make_loop_disks 3 64M
  create_with_ssds 1
  expect_output 'With 1 SSD more'
  mount_pool
  put_tree a 2
  mount_cold
  find "$MNT" -ls >/dev/null
  du -s "$MNT" >/dev/null
  stat "$MNT/a/big" >/dev/null
  df "$MNT" >/dev/null
  expect_equal "$(rsync -aHi expected/a "$MNT")" ''
  expect_exit 0 mendfs status "$MNT"
  expect_output 'Losing all at once would lose nothing'
  expect_asleep

  for dir in "${DISKS[@]}"; do reads[$dir]=$(device_reads "$dir"); done
  cmp expected/a/small/511 "$MNT/a/small/511"
  for dir in "${DISKS[@]}"; do
    [[ ${reads[$dir]} == "$(device_reads "$dir")" ]] || woken=$((woken + 1))
  done
  expect_at_most "$woken" 1 "disks that a read woke"
}

enough_take_small_changes_and_may_all_be_lost() {
  local i command
  make_loop_disks 3 64M
  create_with_ssds 2
  mount_pool
  put_tree a 2
  mount_cold
  for i in {1..8}; do
    echo "line $i" | dd of="$MNT/log" oflag=append conv=notrunc,fsync status=none
    sleep 0.25
  done
  head -c 200K /dev/urandom >"$MNT/note"
  mv "$MNT/a/small" "$MNT/moved"
  rm "$MNT/a/big"
  sync "$MNT"
  expect_exit 0 mendfs status --prometheus "$MNT"
  grep -qx 'mendfs_ssd_at_risk_bytes{.*} 204856' "$OUT" || fail "$(grep ssd_ "$OUT")"
  expect_asleep

  crash_daemon
  wipe_disk "${SSDS[@]}"
  expect_refused_mount "${DISKS[@]}"
  expect_output 'mendfs fsck --repair --accept-loss'
  expect_exit 1 mendfs status --json "${DISKS[0]}"
  command=$(json .next_command)
  expect_exit 1 eval "$command"
  mount_pool
  expect_contents
  for i in 0 1; do expect_exit 0 mendfs add "$MNT" --disk "${SSDS[i]}" --ssd; done
  expect_exit 0 mendfs status --json "$MNT"
  expect_json '[.disks[] | select(.metadata) | .role] == ["ssd", "ssd"]'
  expect_healthy
}

# So many names do not wait in memory, but in a checkpoint on the SSDs.
a_mount_that_loses_them_with_many_changes_says_what_to_do() {
  local command
  make_dirs 3
  create_with_ssds 2
  mount_pool -o memory=128M,timeout=1
  put_tree a 1
  remount_pool -o memory=128M,timeout=1
  expect_exit 0 mendfs status --json "$MNT"
  mkdir "$MNT/many"
  seq -f "$MNT/many/%0240g" 3000 | xargs touch
  echo note >"$MNT/note"
  sync "$MNT/note"
  eventually 20 status_is '.metadata.checkpoint_copies == 2 and .ssds.at_risk'
  wipe_disk "${SSDS[@]}"
  eventually 20 status_is '.state == "damaged"'
  command=$(json .next_command)
  expect_exit 1 eval "$command"
  wait "$DAEMON" || true
  mount_pool
  expect_contents
}

one_that_fills_up_hands_over() {
  need_loop
  make_dirs 3
  make_disk "$SCRATCH/ssd0" 16M
  mkdir ssd1
  create_pool --ssd ssd0 --ssd ssd1
  mount_pool
  put_tree a 1
  capture dd if=/dev/zero of=ssd0/other bs=64K
  put_tree b 1
  eventually 20 status_is '[.disks[] | select(.metadata) | .role] == ["active", "active", "ssd"]'
  expect_exit 1 mendfs status "$MNT"
  expect_output "The SSD $SCRATCH/ssd0 is full"
  rm ssd0/other
  eventually 20 status_is '[.disks[] | select(.metadata) | .role] == ["ssd", "ssd"]'
  expect_contents
}

a_device_that_does_not_rotate_is_suggested() {
  local dir
  make_loop_disks 3 32M
  for dir in "${DISKS[@]}"; do echo 1 >"/sys/dev/block/$(device_of "$dir")/queue/rotational"; done
  echo 0 >"/sys/dev/block/$(device_of "${DISKS[1]}")/queue/rotational"
  create_pool
  expect_output "${DISKS[1]} does not rotate" --ssd
  expect_exit 0 mendfs status "${DISKS[0]}"
  expect_output "${DISKS[1]} does not rotate"
}

run_scenarios one_serves_listings_and_a_read_wakes_one_disk \
  enough_take_small_changes_and_may_all_be_lost \
  a_mount_that_loses_them_with_many_changes_says_what_to_do one_that_fills_up_hands_over \
  a_device_that_does_not_rotate_is_suggested

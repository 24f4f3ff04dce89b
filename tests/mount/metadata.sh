#!/bin/bash
# Damage to all replicas of the metadata, and members that are not what they were.
source "$(dirname "$0")/lib.sh"

# A mounted pool with enough files that its tables have many blocks. Sets REPLICAS.
pool_of_many_files() {
  small_pool 2
  mkdir expected/many
  head -c 600K /dev/urandom | split -b 1000 -a 3 - expected/many/
  cp -a expected/many "$MNT/"
  sync "$MNT"
  mapfile -t REPLICAS < <(disks_where .metadata)
}

# largest MEMBER PATTERN
largest() { find "$1/meta" -name "$2" -printf '%s %p\n' | sort -nr | sed -n '1s/^[0-9]* //p'; }

# rot_replicas PATTERN: each in a place of its own, its trailing zeros aside.
rot_replicas() {
  local i file length
  for i in "${!REPLICAS[@]}"; do
    file=$(largest "${REPLICAS[i]}" "$1")
    length=$(od -An -v -tx1 -w1 "$file" | awk '$1 != "00" { last = NR } END { print last }')
    flip_byte "$file" $((length * (2 + 2 * i) / 10))
  done
}

expect_repair() {
  expect_exit 1 mendfs fsck --json --repair "$@" "${DISKS[0]}"
  expect_healthy
}

replicas_heal_each_other_without_a_checkpoint() {
  pool_of_many_files
  unmount_pool
  rm -r "${DISKS[@]/%//checkpoint}"
  rot_replicas '*.sst'
  expect_exit 4 mendfs fsck "${DISKS[0]}"
  expect_repair
  expect_contents_without "${DISKS[@]:3:2}"
}

a_mount_mends_logs_and_manifests_after_a_crash() {
  local i
  pool_of_many_files
  remount_pool # Or the one large commit of those files might be hit in every log.
  for ((i = 0; i < 60; i++)); do
    echo "$i" | tee "expected/$i" >"$MNT/$i"
    touch -r "expected/$i" "$MNT/$i"
    sync "$MNT/$i"
  done
  crash_daemon
  rot_replicas '*.log'
  rot_replicas 'MANIFEST-*'
  rm "${REPLICAS[@]/%//meta/CURRENT}"
  mount_pool
  expect_contents
  await_healthy
  unmount_pool
  expect_healthy
}

names_outlive_every_replica() {
  pool_of_many_files
  unmount_pool
  rm -r "${REPLICAS[@]/%//meta}"
  expect_exit 0 mendfs extract "${DISKS[0]}" --to out
  expect_same_tree expected out
  expect_repair
  expect_contents_without "${DISKS[@]:0:2}"
}

an_older_state_is_shown_and_needs_consent() {
  pool_of_many_files
  remount_pool
  expect_exit 0 mendfs convert "$MNT" --code 3+2
  random_file "$MNT/late" 3M
  sync "$MNT/late"
  crash_daemon
  rm -rf "${DISKS[@]/%//meta}"

  expect_refused_mount "${DISKS[@]}"
  expect_output 'fsck --repair --accept-loss'
  expect_refused_mount -o accept_loss "${DISKS[@]}"
  expect_exit 1 mendfs extract "${DISKS[0]}" --to out
  expect_output 'The newest state that is left is of 20'
  expect_same_tree expected/many out/many
  mount_pool -o ro,accept_loss
  grep -q 'seconds\? old' "$LOG"
  expect_same_tree expected/a "$MNT/a"
  status_is '.state == "damaged" and .metadata.state_time > 0'
  expect_exit 1 env PATH="$(dirname "$MENDFS"):$PATH" bash -c "$(json .next_command)"
  await_daemon
  expect_healthy
  mount_pool
  rm -rf "$MNT/lost+found" "$MNT/late"
  put_tree b 1
  expect_contents_without "${DISKS[@]:0:2}"
}

records_that_are_gone_everywhere_are_named() {
  local member table
  pool_of_many_files
  expect_exit 0 mendfs convert "$MNT" --code 3+2 # Leaves no file data in the metadata.
  unmount_pool
  rm -r "${DISKS[@]/%//checkpoint}"
  for member in "${REPLICAS[@]}"; do
    table=$(largest "$member" '*.sst')
    flip_byte "$table" $(($(stat -c %s "$table") * 70 / 100))
  done
  mount_pool
  expect_exit 4 mendfs fsck --repair "$MNT"
  expect_output 'Unmount the pool'
  status_is '.state == "damaged"'
  unmount_pool
  expect_exit 1 mendfs extract "${DISKS[0]}" --to out
  expect_output 'some records are in no copy'
  expect_repair
  expect_exit 0 diff -r expected/many out/many
  mount_pool
  expect_exit 0 diff -r expected/many "$MNT/many"
  put_tree b 1
  [[ -n $(find "${DISKS[@]}" -maxdepth 1 -name 'meta.kept*') ]] || fail "the damaged replicas are gone"
}

an_older_copy_of_a_member_catches_up() {
  small_pool 2
  cp -a "${DISKS[4]}" copy
  put_tree b 3
  unmount_pool
  rm -r "${DISKS[4]}"
  mv copy "${DISKS[4]}"
  status_is '.can_lose == 1 and (.message | contains("older than the pool"))'
  mount_pool
  await_healthy
  expect_contents_without "${DISKS[@]:0:2}"
}

a_shortage_of_descriptors_blames_no_disk() {
  local limit
  small_pool 2
  limit=$(prlimit --pid "$DAEMON" --nofile --output SOFT --noheadings | tr -d ' ')
  prlimit --pid "$DAEMON" --nofile=3:
  random_file expected/during 8M
  cp -a expected/during "$MNT/" || true
  sync "$MNT/during" || true
  sleep 3
  prlimit --pid "$DAEMON" --nofile="$limit:"
  cp -a expected/during "$MNT/"
  sync "$MNT/during"
  status_is '.state == "healthy" and ([.disks[].errors[]] | add) == 0'
  remount_pool
  expect_contents
  expect_healthy
}

run_scenarios replicas_heal_each_other_without_a_checkpoint \
  a_mount_mends_logs_and_manifests_after_a_crash names_outlive_every_replica \
  an_older_state_is_shown_and_needs_consent records_that_are_gone_everywhere_are_named \
  an_older_copy_of_a_member_catches_up a_shortage_of_descriptors_blames_no_disk

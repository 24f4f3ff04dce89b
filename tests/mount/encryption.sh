#!/bin/bash
# Encrypted pools: what the members show, where keys come from, and the verb `key`.
source "$(dirname "$0")/lib.sh"

# A terminal of whoever runs the tests must not be asked.
detached() { setsid --wait "$MENDFS" "$@" </dev/null; }

encrypted_pool() {
  make_dirs "${1:-3}"
  printf 'caf\xc3\xa9 au lait\n' >pass
  create_pool --encrypt --key-file pass "${@:2}"
}

expect_hidden() { expect_exit 1 grep -rlaF "${@/#/-e}" "${DISKS[@]}"; }

hides_all_and_rebuilds() {
  need_command setfattr
  encrypted_pool 6
  mount_pool -o key_file=pass
  expect_equal "$(awk '/core file/ { print $5 }' "/proc/$DAEMON/limits")" 0 "limit of cores"
  put_tree a 3
  yes telltale-bulk | head -c 3M >expected/telltale-name || true
  echo telltale-tail >expected/short
  cp -a expected/telltale-name "$MNT/" && sync "$MNT/telltale-name"
  cp -a expected/short "$MNT/"
  setfattr -n user.telltale-key -v telltale-value "$MNT/short"
  sync "$MNT/short"
  crash_daemon
  expect_hidden telltale 'au lait'

  wipe_disk "${DISKS[0]}"
  expect_exit 1 detached status --json "${DISKS[1]}"
  expect_json '.state == "locked" and [.disks[].state] == ["missing"] + [range(5) | "online"]'
  expect_exit 0 mendfs rebuild --json "${DISKS[1]}" --onto "${DISKS[0]}" --key-file pass
  expect_json '.bytes_read < 0.8 * .rs_bytes_read'
  expect_hidden telltale
  mount_pool --key-file pass
  expect_healthy
  expect_json '.encrypted'
  unmount_pool
  rm -r "${DISKS[@]:1:2}"
  expect_exit 0 mendfs extract "${DISKS[0]}" --to out --key-file pass
  expect_same_tree expected out
}

refuses_without_the_key() {
  encrypted_pool
  printf 'caf\xc3\xa9 au lait \n' >wrong
  expect_refused_mount -o key_file=wrong "${DISKS[@]}"
  expect_output 'wrong key' 'ends with a space'
  local before
  before=$(fingerprint "${DISKS[@]}")
  expect_exit 8 detached fsck --repair "${DISKS[@]}"
  expect_output 'is encrypted' --key-file
  expect_exit 0 detached status "${DISKS[0]}"
  expect_output locked "${DISKS[2]}"
  expect_exit 0 detached status --prometheus "${DISKS[0]}"
  expect_output mendfs_locked mendfs_disk_online
  ln -s "$MENDFS" fsck.mendfs
  expect_exit 0 setsid --wait ./fsck.mendfs -p "${DISKS[0]}"
  expect_unchanged "$before" "${DISKS[@]}"

  mkdir p0 p1
  expect_exit 2 detached create --encrypt p0 p1
  expect_output 'no terminal'
  expect_exit 2 mendfs create --key-file pass p0 p1
  expect_empty p0
  expect_exit 0 mendfs create p0 p1
  expect_failure mendfs mount -o key_file=pass p0 p1 "$MNT"
  expect_output 'not encrypted'
}

keys_come_and_go() {
  encrypted_pool 3 --recovery-key --json
  json .recovery_key >recovery
  printf '\0binary\n' >binary
  printf 'cafe\xcc\x81 au lait\r\n' >same
  mount_pool -o key_file=same
  put_tree a 1
  local shards
  shards=$(fingerprint "${DISKS[@]/%//shards}")
  expect_exit 2 detached key add "$MNT" --new-key-file binary
  expect_exit 0 mendfs key add "$MNT" --new-key-file binary --key-file recovery
  expect_exit 0 mendfs key remove "$MNT" 1 --key-file binary
  expect_unchanged "$shards" "${DISKS[@]/%//shards}"
  cp binary "$MNT/"
  expect_exit 2 mendfs key add "$MNT" --new-key-file "$MNT/binary" --key-file binary
  expect_output 'inside the pool'
  rm "$MNT/binary"
  unmount_pool
  expect_refused_mount -o key_file=pass "${DISKS[@]}"
  expect_exit 2 sh -c '"$@" >/dev/full' - "$MENDFS" key add "${DISKS[0]}" --recovery-key --key-file binary
  expect_output 'no recovery key was added'
  expect_exit 0 detached key list --json "${DISKS[0]}"
  expect_json '[.slots[] | [.slot, .kind]] == [[2, "recovery key"], [3, "key file"]]'
  expect_exit 0 mendfs key remove "${DISKS[@]}" 2 --key-file binary
  expect_exit 2 mendfs key remove "${DISKS[@]}" 3 --key-file binary
  expect_output 'is the last'

  # The key outlasts its pipe, the fork, and the reopening for a remount.
  need_fuse
  expect_exit 0 mendfs mount -o ro,key_file=<(cat binary) "${DISKS[@]}" "$MNT"
  if ((EUID == 0)); then
    expect_exit 0 mendfs mount -o remount,rw "$MNT"
    touch "$MNT/new" && rm "$MNT/new"
  fi
  expect_contents
  expect_exit 0 mendfs unmount "$MNT"
}

a_plain_pool_moves_in() {
  make_dirs 2
  create_pool
  mount_pool
  echo telltale >"$MNT/telltale"
  expect_exit 0 mendfs snapshot create "$MNT" moved
  mendfs send "$MNT" moved >stream
  unmount_pool
  rm -r "${DISKS[@]}"
  DISKS=()
  encrypted_pool 2
  expect_exit 0 mendfs receive "${DISKS[0]}" --key-file pass <stream
  expect_hidden telltale
  mount_pool --key-file pass
  expect_equal "$(cat "$MNT/.snapshots/moved/telltale")" telltale
}

# at_terminal COMMAND ANSWER...: types each answer once one more prompt has appeared.
at_terminal() {
  local answer count=0
  : >typescript
  for answer in "${@:2}"; do
    count=$((count + 1))
    eventually 60 has_prompted "$count"
    echo "$answer"
  done | script --quiet --flush --return --command "$1" typescript
}
has_prompted() { (($(grep -cE '(phrase.*:|again:|Y/n]) ' typescript) >= $1)); }

asks_a_terminal_or_systemd() {
  need_command script
  need_fuse
  make_dirs 2
  local latin1=$'sesame\xe9'
  expect_exit 0 at_terminal "${MENDFS@Q} create --encrypt d0 d1" "$latin1" "$latin1" y
  expect_output 'Recovery key: '
  expect_exit 0 at_terminal "${MENDFS@Q} fsck d0" barley "$latin1"
  expect_output 'Wrong key' clean
  expect_exit 1 grep sesame typescript

  mkdir bin
  printf '#!/bin/sh\necho %s\n' "$latin1" >bin/systemd-ask-password
  chmod +x bin/systemd-ask-password
  PATH=$SCRATCH/bin:$PATH expect_exit 0 detached mount d0 d1 "$MNT"
  expect_exit 0 mendfs unmount "$MNT"
}

run_scenarios hides_all_and_rebuilds refuses_without_the_key keys_come_and_go a_plain_pool_moves_in \
  asks_a_terminal_or_systemd

#!/bin/bash
# `mendfs send` and `mendfs receive` between mounted and unmounted pools.
source "$(dirname "$0")/lib.sh"
source "$ROOT/tests/fixtures/describe.sh"

# The mounted pool has a tree and its snapshot "a". The pool in b0, b1 and b2 is empty.
two_pools() {
  make_dirs 6
  create_pool
  mkdir b0 b1 b2
  expect_exit 0 mendfs create --shard-size 256K b0 b1 b2
  mount_pool
  put_tree tree 4
  expect_exit 0 mendfs snapshot create "$MNT" a
}

mount_the_backup() {
  unmount_pool
  DISKS=("$SCRATCH"/b[0-2])
  mount_pool
}

all_xattrs() { (cd "$1" && find . -print0 | sort -z | xargs -0 getfattr -h -d -m - -e hex); }

increments_keep_a_backup_up_to_date() {
  need_command setfacl getfattr
  two_pools
  mendfs send "$MNT" a | mendfs receive --json b0 >"$OUT"
  expect_json '.snapshots == ["a"] and .resume_token == null'
  cp -a expected/tree expected/first
  for dir in expected "$MNT"; do
    mv "$dir/tree/small" "$dir/tree/moved"
    cp -p "$dir/tree/big" "$dir/tree/copy"
    setfattr -n user.colour -v 0x00ff "$dir/tree/big"
    setfacl -m u:12:rx -m d:g:34:r "$dir/tree/moved"
  done
  expect_exit 0 mendfs snapshot create "$MNT" b
  expect_exit 0 mendfs snapshot create "$MNT" c
  remount_pool -o ro
  mendfs send "$MNT" b --from a >b.stream
  expect_at_most "$(stat -c %s b.stream)" 2000 'bytes of a rename and a copy'
  mendfs send "$MNT" c --from b >c.stream

  before=$(fingerprint b?)
  expect_exit 2 mendfs receive b0 <c.stream
  expect_output 'wrong base' "--from 'a'"
  expect_unchanged "$before" b?

  mount_the_backup
  echo own >"$MNT/tree"
  cat b.stream c.stream | mendfs receive "$MNT"
  expect_same_tree expected/first "$MNT/.snapshots/a/tree"
  expect_same_tree expected/tree "$MNT/.snapshots/c/tree"
  expect_exit 0 diff <(all_xattrs expected/tree) <(all_xattrs "$MNT/.snapshots/c/tree")
  expect_equal "$(cat "$MNT/tree")" own
  expect_exit 0 mendfs snapshot rollback "$MNT" c
  expect_same_tree expected/tree "$MNT/tree"
  expect_healthy
}

an_interrupted_receive_goes_on() {
  two_pools
  mount_the_backup
  mendfs send d0 a >stream
  expect_exit 2 mendfs receive "$MNT" < <(head -c 1500000 stream)
  expect_output 'cut short' --resume
  expect_exit 0 mendfs snapshot list "$MNT"
  expect_output 'unfinished receive of a takes space'
  expect_exit 0 mendfs snapshot delete "$MNT" a
  status_is '.receives == []'

  expect_exit 2 mendfs receive --json "$MNT" < <(head -c 3M stream)
  token=$(json .resume_token)
  [[ ! -e $MNT/.snapshots/a ]]
  crash_daemon
  expect_exit 0 mendfs status b0
  expect_output "--resume $token"
  expect_healthy
  mendfs send d0 a --resume "$token" >rest
  expect_at_most "$(stat -c %s rest)" $((3 * MIB)) 'bytes of the rest'
  mount_pool
  expect_exit 0 mendfs receive "$MNT" <rest
  expect_same_tree expected/tree "$MNT/.snapshots/a/tree"
}

night() { echo "$1" >night && bash script "${@:2}"; }

# The manual's script, between the mounted pool and b0, with a function in place of ssh.
the_nightly_script_works() {
  two_pools
  {
    echo "ssh() { shift 2; '$MENDFS' \"\$@\"; }; mendfs() { '$MENDFS' \"\$@\"; }"
    echo 'date() { cat night; }'
    sed -n '/^   #!/,/^   ```/p' "$ROOT/docs/backup.md" |
      sed -e '$d' -e "s|/srv/pool|$MNT|" -e 's|/srv/backup|b0|'
  } >script

  expect_exit 0 mendfs snapshot create "$MNT" nightly-1
  mendfs send "$MNT" nightly-1 >stream
  expect_exit 2 mendfs receive b0 < <(head -c 1500000 stream)
  expect_exit 0 night 2
  expect_exit 0 mendfs snapshot delete "$MNT" nightly-2
  expect_exit 2 night 3
  expect_exit 0 night 4 --full
  expect_exit 0 night 5

  expect_exit 0 mendfs snapshot list --json "$MNT"
  expect_json '[.snapshots[].name] == ["a", "nightly-5"]'
  mount_the_backup
  expect_equal "$(cd "$MNT/.snapshots" && echo *)" 'nightly-1 nightly-2 nightly-4 nightly-5'
  expect_same_tree expected/tree "$MNT/.snapshots/nightly-5/tree"
}

a_stalled_peer_holds_up_nothing() {
  two_pools
  mendfs send "$MNT" a >stream
  mkfifo out in
  exec 3<>out 4<>in
  "$MENDFS" send "$MNT" a >out 2>send.log 3>&- 4>&- &
  head -c 1 <&3 >/dev/null
  expect_exit 2 mendfs snapshot delete "$MNT" a
  expect_output 'in use'
  local sender=$!
  unmount_pool
  exec 3>&-
  expect_exit 2 wait "$sender"

  DISKS=("$SCRATCH"/b[0-2])
  mount_pool
  local ending receiver
  for ending in signal unmount; do
    "$MENDFS" receive "$MNT" <in 2>receive.log &
    receiver=$!
    # Exactly the signature and the header.
    head -c "$((28 + $(od -An -j 16 -N 4 -tu4 --endian=big stream)))" stream >&4
    eventually 60 status_is '.receives[0].running'
    if [[ $ending == signal ]]; then kill -TERM "$receiver"; else unmount_pool; fi
    expect_exit 2 wait "$receiver"
    grep -q -- --resume receive.log
    [[ $ending != signal ]] || expect_exit 0 mendfs snapshot delete "$MNT" a
  done
  grep -q 'being unmounted' receive.log
}

bad_use_is_refused() {
  need_command script
  two_pools
  expect_exit 2 script -qec "'$MENDFS' send '$MNT' a" /dev/null
  expect_output terminal
  expect_exit 2 mendfs send "$MNT" none
  expect_equal "$(stat -c %s "$OUT")" 0 'bytes sent'
  expect_exit 2 mendfs receive "$MNT" </dev/null
  expect_output empty
  expect_exit 2 mendfs receive "$MNT" <expected/tree/big
  expect_output 'no stream'
  expect_exit 2 bash -c '"$@" >/dev/full' - "$MENDFS" send "$MNT" a
  expect_output 'No space'
  # Into the pool's own mount.
  mendfs send "$MNT" a >"$MNT/stream"
  expect_exit 0 mendfs receive b0 <"$MNT/stream"
}

streams_of_version_1_are_received() {
  need_root # Their files belong to several users.
  need_command getfattr lsattr
  tar -xf "$ROOT/tests/fixtures/streams/version-1.tar.xz"
  make_dirs 3
  create_pool
  mount_pool
  expect_exit 0 mendfs receive "$MNT" <full
  expect_exit 2 mendfs receive "$MNT" <cut-short
  expect_output "--resume $(cat token)"
  expect_exit 0 mendfs receive "$MNT" <resumed
  for name in first second; do
    expect_exit 0 diff "$name" <(describe_received "$MNT/.snapshots/$name")
  done
  expect_healthy
}

run_scenarios increments_keep_a_backup_up_to_date an_interrupted_receive_goes_on \
  the_nightly_script_works a_stalled_peer_holds_up_nothing bad_use_is_refused \
  streams_of_version_1_are_received

#!/bin/bash
# The snapshot verb, /.snapshots, and what the kernel shows after each change to them.
source "$(dirname "$0")/lib.sh"

# snapshot ACTION [NAME]...
snapshot() { expect_exit 0 mendfs snapshot "$1" --json "$(pool)" "${@:2}"; }
expect_error() {
  expect_failure "${@:2}"
  expect_output "$1"
}

shows_files_as_they_were() {
  need_command setfacl setfattr lsattr
  local old=$MNT/.snapshots/one used
  small_pool 2
  setfattr -n user.colour -v blue "$MNT/a/big"
  setfacl -m user:1000:r "$MNT/a/small/1"
  chmod 644 "$MNT/a/small/1" expected/a/small/1
  remount_pool -o strictatime
  [[ ! -e $MNT/.snapshots ]]
  snapshot create one
  expect_json '.snapshot.name == "one" and (.notes[0] | contains("refuses the pool"))'
  expect_equal "$(ls -A "$MNT")" a "the root's listing"
  [[ $(stat -c %i "$old/a/big") != $(stat -c %i "$MNT/a/big") ]]
  expect_equal "$(stat -c '%w %x %h' "$old/a/hard")" "$(stat -c '%w %x %h' "$MNT/a/hard")"
  used=$(stat -c %x "$old/a/big")
  rm -r "$MNT/a"
  expect_same_tree expected "$old"
  expect_equal "$(getfattr --only-values -n user.colour "$old/a/big" 2>/dev/null)" blue
  expect_exit 0 getfacl -n "$old/a/small/1"
  expect_output user:1000:r
  expect_exit 0 lsattr "$old/a/big"
  expect_error 'Read-only file system' dd of="$old/a/big" conv=notrunc count=0
  expect_error 'Read-only file system' rm "$old/a/big"
  expect_error 'Read-only file system' mkdir "$MNT/.snapshots/new"
  remount_pool
  expect_equal "$(stat -c %x "$old/a/big")" "$used" "the access time"

  snapshot list
  expect_json '.snapshots[0].unique_bytes > 2097152 and .snapshots[0].origin == "manual"'
  expect_exit 0 mendfs status --prometheus "$MNT"
  grep -q '^mendfs_snapshots{.*} 1$' "$OUT"
  used=$(shard_bytes "${DISKS[@]}")
  cp -a --reflink=auto "$old/a" "$MNT/"
  expect_contents
  unmount_pool
  expect_at_most $(($(shard_bytes "${DISKS[@]}") - used)) "$MIB" "bytes that the copy took"
  mount_pool -o nosnapshots
  [[ ! -e $MNT/.snapshots ]]
  expect_healthy
}

names_come_and_go_at_once() {
  local first word
  small_pool 1
  snapshot create
  first=$(json .snapshot.name)
  [[ $first == @GMT-20??.??.??-??.??.?? ]]
  snapshot create
  expect_json '.notes == []'
  snapshot delete "$(json .snapshot.name)"
  expect_equal "$(ls "$MNT/.snapshots")" "$first"
  [[ ! -e $MNT/.snapshots/again ]]
  for word in one two; do
    echo "$word" >"$MNT/word"
    snapshot create again
    expect_equal "$(cat "$MNT/.snapshots/again/word")" "$word"
    expect_equal "$(ls "$MNT/.snapshots")" "$first"$'\n'again
    expect_equal "$(stat -c %h "$MNT/.snapshots")" 4
    expect_error already mendfs snapshot create "$MNT" again
    snapshot delete again
    [[ ! -e $MNT/.snapshots/again/word ]]
    expect_equal "$(ls "$MNT/.snapshots")" "$first"
  done
  expect_error "no snapshot named 'again'" mendfs snapshot rollback "$MNT" again
  expect_error slash mendfs snapshot create "$MNT" a/b
  expect_error 'POOL NAME' mendfs snapshot delete "$MNT"
  expect_error "'extra' is one word too many" mendfs snapshot create "$MNT" name extra
  expect_exit 2 mendfs snapshot destroy "$MNT"
}

diff_lists_paths() {
  local before
  small_pool 1
  snapshot create old
  (
    cd "$MNT/a"
    mv small/deep moved
    rm sparse
    echo new >$'odd\n\xff -> name'
    echo saved >new && mv new small/1
    printf x | dd of=big conv=notrunc status=none && touch -r "$SCRATCH/expected/a/big" big
    echo more >>hard
    chmod 700 empty
    touch -a small/4096
  )
  cat >changes <<'END'
modified /a/big
modified /a/empty/
modified /a/hard
renamed  /a/small/deep/ -> /a/moved/
added    /a/odd\x0a\xff -\x3e name
modified /a/small/1
modified /a/small/4097
removed  /a/sparse
END
  expect_exit 0 diff changes <(mendfs snapshot diff "$MNT" old)
  snapshot create new
  unmount_pool
  before=$(fingerprint "${DISKS[@]}")
  expect_exit 0 diff changes <(mendfs snapshot diff d0 d1 old new)
  snapshot diff new old
  expect_json '.changes | map(select(.change != "modified") | [.change, .path, .old_path]) ==
    [["removed", "/a/odd\\x0a\\xff -> name", null], ["renamed", "/a/small/deep", "/a/moved"],
     ["added", "/a/sparse", null]]'
  expect_error 'no snapshot' mendfs snapshot delete d0 absent
  mount_pool -o ro
  snapshot list
  snapshot diff new
  expect_json '.changes == []'
  expect_error read-only mendfs snapshot create "$MNT"
  expect_unchanged "$before" "${DISKS[@]}"
}

rollback_reaches_the_kernels_caches() {
  need_command setfacl
  local undo
  small_pool 1
  echo first >"$MNT/a/log" && cp -a "$MNT/a/log" expected/a/
  snapshot create good
  exec 7<"$MNT/a/small/300001" 8>>"$MNT/a/log" 9<"$MNT/a/empty"
  echo second >&8
  random_file "$MNT/a/small/300001" 5000
  rmdir "$MNT/a/empty"
  mv "$MNT/a/small/deep" "$MNT/deeper"
  rm "$MNT/a/big"
  ln -sfn elsewhere "$MNT/a/soft"
  setfacl -m user:1000:rwx "$MNT/a/hard"
  [[ ! -e $MNT/a/big && ! -e $MNT/a/empty && ! -e $MNT/a/small/deep ]]
  cp -a "$MNT" bad
  cd "$MNT/a/small"

  snapshot rollback good
  undo=$(json .snapshot.name)
  expect_equal "$(env pwd -P)" "$MNT/a/small" "the working directory"
  cd "$SCRATCH"
  snapshot diff good
  expect_json '.changes == []'
  echo third >&8 && echo fourth >&8
  expect_equal "$(cat "$MNT/a/log")" $'first\nthird\nfourth' "the log"
  cp -a expected/a/log "$MNT/a/log"
  cmp - expected/a/small/300001 <&7
  expect_contents
  expect_equal "$(getfacl -ps "$MNT/a/hard")" '' "the ACL"
  touch "$MNT/a/empty/usable"
  exec 7<&- 8>&- 9<&-
  snapshot rollback "$undo"
  expect_same_tree bad "$MNT"
  expect_healthy
  ((EUID == 0)) || return 0
  expect_exit 0 mendfs mount -o remount,ro "$MNT"
  expect_error read-only mendfs snapshot rollback "$MNT" good
}

rollback_to_a_received_snapshot() {
  mkdir source0 source1
  expect_exit 0 mendfs create source0 source1
  mount_members source0 source1
  put_tree a 1
  snapshot create sent
  unmount_pool
  make_dirs 3
  create_pool
  mount_pool
  mkdir -p "$MNT/a/small" "$MNT/own"
  snapshot create mine
  [[ ! -e $MNT/.snapshots/sent && ! -e $MNT/a/big && $(ls "$MNT/.snapshots") == mine ]]
  mendfs send source0 sent | expect_exit 0 mendfs receive "$MNT"
  expect_equal "$(ls "$MNT/.snapshots")" $'mine\nsent'
  expect_same_tree expected "$MNT/.snapshots/sent"
  expect_error 'different pools' mendfs snapshot diff "$MNT" sent
  cd "$MNT/a/small"
  snapshot rollback sent
  expect_error Stale touch file
  cd "$SCRATCH"
  expect_contents
  [[ ! -e $MNT/own ]]
  expect_healthy
}

rollback_beside_writers() {
  local n writers=()
  small_pool 1
  mkdir "$MNT/busy"
  snapshot create good
  for n in 1 2 3; do
    until [[ -e stop ]]; do
      (cd "$MNT/busy" && mkdir -p "$n" && echo x >>"$n/f" && mv "$n/f" "$n/g" && ls -lR && rm -r "$n") || true
    done >/dev/null 2>&1 &
    writers+=($!)
  done
  for n in 1 2 3 4; do
    rm -r "$MNT/a"
    snapshot rollback good
    expect_same_tree expected/a "$MNT/a"
  done
  touch stop
  wait "${writers[@]}"
  expect_healthy
}

a_real_directory_keeps_its_name() {
  small_pool 1
  mkdir -p "$MNT/.snapshots/one" expected/.snapshots/one
  snapshot create one
  expect_output 'its own /.snapshots'
  expect_empty "$MNT/.snapshots/one"
  expect_error 'unmount the pool' mendfs extract "$MNT" --snapshot one --to hidden
  rm -r "$MNT/a"
  unmount_pool
  expect_exit 0 mendfs extract d0 --snapshot one --to unmounted
  expect_same_tree expected unmounted
  mount_pool
  mv "$MNT/.snapshots" "$MNT/own"
  expect_exit 0 mendfs extract "$MNT" --snapshot one --to mounted
  expect_same_tree expected mounted
  expect_exit 0 mendfs extract "$MNT" --to live
  expect_output '1 snapshot' --snapshot
  expect_equal "$(ls -A live)" own
}

a_full_pool_names_them_and_can_delete_them() {
  make_loop_disks 3 24M
  create_pool
  mount_pool
  expect_error 'No space' dd if=/dev/urandom of="$MNT/fill" bs=256K
  snapshot create full
  rm "$MNT/fill"
  expect_error 'No space' dd if=/dev/urandom of="$MNT/more" bs=1M count=4
  grep -q 'Snapshots hold .*mendfs snapshot list' "$LOG"
  expect_at_most "$(stat -f -c '%a * %S' "$MNT")" "$MIB" "free bytes"
  expect_exit 0 mendfs status --json "$MNT"
  expect_json '.snapshots.count == 1 and .snapshots.held_bytes > 16777216 and
    (.message | contains("Snapshots hold")) and (.next_command | startswith("mendfs snapshot list"))'
  snapshot delete full
  dd if=/dev/urandom of="$MNT/more" bs=1M count=16 status=none

  snapshot create again
  rm "$MNT/more"
  unmount_pool
  snapshot delete again
  expect_at_most "$(shard_bytes "${DISKS[@]}")" "$MIB" "bytes in shards"
  expect_healthy
}

# kill_during ACTION NAME
kill_during() {
  mendfs snapshot "$1" "$MNT" "$2" >/dev/null 2>&1 &
  local client=$!
  sleep "0.0$((RANDOM % 10))"
  crash_daemon
  FINISHED=true
  wait "$client" || FINISHED=false
  mount_pool
}

a_killed_daemon_leaves_either_state() {
  small_pool 1
  mkdir {expected,"$MNT"}/many
  (cd expected/many && seq 500 | xargs touch)
  cp -a expected/many "$MNT/"
  snapshot create good
  rm -r "$MNT/a" "$MNT/many"
  sync "$MNT"
  kill_during rollback good
  if $FINISHED || [[ -n $(ls "$MNT") ]]; then expect_contents; fi
  kill_during delete good
  if [[ -e $MNT/.snapshots/good ]]; then
    expect_equal "$FINISHED" false "the delete's success"
    expect_same_tree expected "$MNT/.snapshots/good"
  fi
  expect_healthy
}

jobs_keep_bytes_shared() {
  local name before
  make_dirs 7
  create_pool --code 4+2
  mount_pool
  put_tree a 4
  for name in one two three; do snapshot create "$name"; done
  rm "$MNT/a/small/300001"
  unmount_pool
  before=$(shard_bytes "${DISKS[@]}")
  wipe_disk "${DISKS[0]}"
  rebuild_onto "${DISKS[0]}"
  expect_exit 0 mendfs convert d0 --code rs:k=4,m=2
  expect_exit 0 mendfs remove d0 --disk "${DISKS[6]}"
  unset 'DISKS[6]'
  expect_at_most "$(shard_bytes "${DISKS[@]}")" "$before * 1.5" "bytes in shards"
  mount_pool
  for name in one two three; do expect_same_tree expected "$MNT/.snapshots/$name"; done
  expect_healthy
}

a_loss_in_a_snapshot_is_called_that() {
  make_dirs 3
  create_pool
  mount_pool
  random_file "$MNT/old" 2M
  snapshot create one
  rm "$MNT/old"
  unmount_pool
  shard_files "${DISKS[@]:0:2}" | xargs rm
  mount_pool
  put_tree a 1
  expect_exit 4 mendfs fsck --repair --json "$MNT"
  expect_json '.lost_files == ["/.snapshots/one/old"] and any(.notes[]; contains("No live file"))'
  unmount_pool
  snapshot delete one
  expect_exit 0 mendfs fsck --repair d0
  expect_healthy
}

run_scenarios a_loss_in_a_snapshot_is_called_that \
  shows_files_as_they_were names_come_and_go_at_once diff_lists_paths \
  rollback_to_a_received_snapshot \
  rollback_reaches_the_kernels_caches rollback_beside_writers a_real_directory_keeps_its_name \
  a_full_pool_names_them_and_can_delete_them a_killed_daemon_leaves_either_state jobs_keep_bytes_shared

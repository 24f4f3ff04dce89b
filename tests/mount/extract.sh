#!/bin/bash
# `mendfs extract` keeps all that a file has, and goes on past what is lost.
source "$(dirname "$0")/lib.sh"

all_xattrs() { (cd "$1" && find . -print0 | sort -z | xargs -0 getfattr -h -d -m - -e hex); }

expect_exact_copy() {
  expect_exit 0 diff <(describe_tree "$MNT") <(describe_tree "$1")
  expect_exit 0 diff <(all_xattrs "$MNT") <(all_xattrs "$1")
  expect_exit 0 diff -r --no-dereference "$MNT/tree" "$1/tree"
  expect_equal "$(stat -c '%i 2' "$1/tree/hard")" "$(stat -c '%i %h' "$1/tree/small/4097")"
  expect_equal "$(stat -c '%t:%T' "$1/null")" 1:3
  expect_equal "$(stat -c %y "$1/tree")" "$(stat -c %y "$MNT/tree")"
  expect_at_most "$(du -k "$1/tree/sparse" | cut -f1)" 64 'KiB of the sparse file'
}

everything_is_kept_mounted_or_not() {
  local before
  need_root
  need_command setfacl getfattr
  make_dirs 6
  create_pool
  mount_pool
  put_tree tree 2
  mknod "$MNT/null" c 1 3
  mkfifo "$MNT/fifo"
  install -m 6755 -o 12 -g 34 /dev/null "$MNT/"$'set\nuid\xff'
  chown -h 56:78 "$MNT/tree/soft"
  setfattr -n user.colour -v 0x00ff "$MNT/tree/big"
  setfacl -m u:12:rx -m d:g:34:r "$MNT/tree/small"
  chmod 0 "$MNT/tree/small/deep"
  expect_exit 0 mendfs extract "$MNT" --to live
  expect_exact_copy live
  unmount_pool

  rm -r d0 d4
  before=$(fingerprint d?)
  expect_exit 0 mendfs extract --json d1 --to out
  expect_json '.lost_files == [] and .inexact_files == 0'
  expect_unchanged "$before" d?
  mount_pool -o ro
  expect_exact_copy out
}

it_overwrites_nothing_and_enters_no_member() {
  make_dirs 3
  create_pool
  mkdir out && touch out/mine
  expect_exit 2 mendfs extract d0 --to out
  expect_output 'not empty'
  expect_exit 2 mendfs extract d0 --to d1/out
  [[ ! -e d1/out ]]
}

a_bare_mount_point_is_not_taken_for_the_pool() {
  need_root
  small_pool
  mkdir elsewhere
  mount --bind "$MNT" elsewhere
  umount --internal-only "$MNT"
  expect_exit 2 mendfs extract "${DISKS[@]}" --to out
  expect_output 'no longer at'
  umount --internal-only elsewhere
  await_daemon
}

lost_and_found_goes_onto_a_fresh_filesystem() {
  small_pool
  mkdir -p "$MNT/lost+found" out/lost+found
  echo found >"$MNT/lost+found/12"
  expect_exit 0 mendfs extract "$MNT" --to out
  expect_equal "$(cat out/lost+found/12)" found
}

a_lost_file_is_named_and_the_rest_is_copied() {
  local name=$'vic\e[0mtim' shard
  make_dirs 3
  create_pool
  mount_pool
  random_file victim 3M
  cp victim "$MNT/$name"
  remount_pool
  shard=$(shard_files d0 | sed -n 1p)
  put_tree tree 2
  unmount_pool
  find d0/shards d1/shards -name "$(basename "$shard" | cut -d. -f1)*" -delete
  expect_exit 1 mendfs extract --json d0 --to out
  expect_json '.lost_files == ["/vic\\x1b[0mtim"]'
  expect_same_tree expected/tree out/tree
  [[ ! -e out/$name ]]
  # Each byte of the partial copy is right, or a zero.
  capture cmp -l victim "out/$name.mendfs-partial"
  expect_equal "$(awk '$3 != 0' "$OUT")$(cat "$ERR")" ''
  expect_at_most "$(wc -l <"$OUT")" $((512 * KIB)) 'bytes lost'
}

run_scenarios everything_is_kept_mounted_or_not it_overwrites_nothing_and_enters_no_member \
  a_bare_mount_point_is_not_taken_for_the_pool lost_and_found_goes_onto_a_fresh_filesystem \
  a_lost_file_is_named_and_the_rest_is_copied

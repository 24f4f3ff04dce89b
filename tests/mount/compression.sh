#!/bin/bash
# The setting, the flag and the ratio, as a user meets them.
source "$(dirname "$0")/lib.sh"

set_convert_and_status() {
  make_dirs 3
  expect_exit 2 mendfs create --compress gzip "${DISKS[@]}"
  expect_output "'gzip'" zstd
  expect_empty d0
  create_pool
  mount_pool
  seq 200000 >text
  cp text "$MNT/old"
  expect_exit 0 mendfs set "$MNT"
  expect_output compress=off
  expect_exit 2 mendfs set "$MNT" compress=zstd colour=blue
  expect_output colour
  expect_exit 2 mendfs set "$MNT" compress=zstd compress=lz4
  expect_exit 2 mendfs set compress=zstd
  expect_output 'name the pool first'
  status_is '.compression == {setting: "off", ratio: 1, file_bytes: 0, stored_bytes: 0}'

  expect_exit 0 mendfs set "$MNT" compress=zstd
  expect_output compress=zstd 'refuse the pool' 'mendfs convert'
  cp text "$MNT/new"
  status_is '.compression.ratio > 1.4 and .compression.ratio < 2'
  expect_exit 0 mendfs convert "$MNT"
  status_is '.compression.ratio > 3'
  expect_exit 0 mendfs status "$MNT"
  expect_output 'Compression zstd, ratio '
  expect_exit 0 mendfs status --prometheus "$MNT"
  expect_output mendfs_compression_ratio mendfs_compressed_stored_bytes
  unmount_pool

  expect_exit 0 mendfs set --json "${DISKS[@]}" compress=lz4
  expect_json '.settings.compress == "lz4"'
  expect_exit 0 mendfs extract d0 --to out
  cmp text out/old
  cmp text out/new
  expect_healthy
}

chattr_opts_out() {
  need_command chattr
  make_dirs 3
  create_pool --compress lz4
  mount_pool
  mkdir "$MNT/media"
  chattr +m "$MNT/media"
  mkdir "$MNT/media/inner"
  head -c 1M /dev/zero >"$MNT/media/inner/zeros"
  remount_pool
  expect_equal "$(lsattr "$MNT/media/inner/zeros" | cut -d ' ' -f 1 | tr -d -- -)" m
  status_is '.compression.file_bytes == 0'
  head -c 1M /dev/zero >"$MNT/zeros"
  status_is ".compression.file_bytes == $MIB"
  cmp "$MNT/zeros" "$MNT/media/inner/zeros"
  # Programs take a file with fewer blocks than bytes to have holes.
  expect_equal "$(stat -c %b "$MNT/zeros")" 2048 blocks
  expect_exit 0 mendfs extract --json "$MNT" --to out
  expect_json '.inexact_files == 0'
}

run_scenarios set_convert_and_status chattr_opts_out

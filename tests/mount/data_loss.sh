#!/bin/bash
# Damage beyond the tolerance in one stripe costs only what that stripe held.
source "$(dirname "$0")/lib.sh"

readonly MARK='a run of bytes that shows which shard holds it'

# pool_with_a_lost_stripe NAME: that file spans many stripes, and one of them loses three shards.
pool_with_a_lost_stripe() {
  local marked id dir
  small_pool 2
  { head -c 2M /dev/urandom && printf "%s\n" "$MARK" "$MARK" && head -c 2M /dev/urandom; } >victim
  cp victim "$MNT/$1"
  sync "$MNT/$1"
  put_tree b 2
  unmount_pool
  marked=$(grep -rlF "$MARK" "${DISKS[@]/%//shards}" | sed -n 1p)
  id=$(basename "$marked")
  rm "$marked"
  for dir in "${DISKS[@]}"; do
    [[ $marked == "$dir"/* ]] || find "$dir/shards" -type f -name "${id%%[.-]*}*"
  done | sed -n 1,2p | xargs rm
}

# The 64 KiB blocks of the victim that cannot be read. Any other must be right.
count_unreadable_blocks() {
  local block count=0
  for ((block = 0; block < 64; block++)); do
    if dd if="$MNT/victim" of=block bs=64K skip="$block" count=1 iflag=fullblock 2>dd.err; then
      cmp -n 64K -i "0:$((block * 64))K" block victim >&2
    else
      grep -q 'Input/output error' dd.err
      count=$((count + 1))
    fi
  done
  echo "$count"
}

only_the_affected_ranges_fail() {
  local unreadable
  pool_with_a_lost_stripe victim
  mount_pool
  expect_same_tree expected/a "$MNT/a"
  expect_same_tree expected/b "$MNT/b"
  unreadable=$(count_unreadable_blocks)
  expect_at_least "$unreadable" 1 "unreadable blocks"
  # The stripe holds 1 MiB, which need not line up with the file's blocks.
  expect_at_most "$unreadable" 17 "unreadable blocks"
  expect_exit 4 mendfs fsck --json --repair "$MNT"
  expect_json '.lost_files == ["/victim"]'
  expect_exit 1 mendfs status --json "$MNT"
  expect_json '.state == "damaged"'

  # Deleting the lost file ends the damage.
  rm "$MNT/victim"
  await_healthy
  expect_healthy
}

rebuild_finishes_the_rest() {
  local lost_bytes
  pool_with_a_lost_stripe victim
  lost_bytes=$(shard_bytes "${DISKS[5]}")
  wipe_disk "${DISKS[5]}"
  expect_exit 1 mendfs rebuild --json "${DISKS[0]}" --onto "${DISKS[5]}"
  expect_json '.lost_files == ["/victim"]'
  expect_at_least "$(shard_bytes "${DISKS[5]}")" $((lost_bytes - 300 * KIB)) "bytes on the new disk"
  mount_pool
  rm "$MNT/victim"
  expect_contents_without "${DISKS[0]}" "${DISKS[1]}"
}

extract_finishes_the_rest() {
  local before
  pool_with_a_lost_stripe victim
  before=$(fingerprint "${DISKS[@]}")
  expect_failure mendfs extract "${DISKS[@]}" --to out
  expect_output victim
  expect_same_tree expected/a out/a
  expect_same_tree expected/b out/b
  expect_unchanged "$before" "${DISKS[@]}"
}

extract_with_m_disks_gone() {
  small_pool
  expect_exit 0 mendfs extract "$MNT" --to live
  expect_same_tree expected live
  crash_daemon
  rm -r "${DISKS[0]}" "${DISKS[1]}"
  expect_exit 0 mendfs extract "${DISKS[2]}" --to out
  expect_same_tree expected out
  expect_equal "$(stat -c %i out/a/hard)" "$(stat -c %i out/a/small/4097)" "inode of a hard link"
}

# The output is UTF-8 without control characters, and the name has begun no line of its own.
expect_plain_text() {
  iconv -f UTF-8 -t UTF-8 "$@" >/dev/null
  expect_exit 1 grep -aP '[\x00-\x08\x0b-\x1f\x7f]|^second-line' "$@"
}

# expect_report_is_text COMMAND...
expect_report_is_text() {
  expect_failure "$@"
  expect_output second-line
  cat "$OUT" "$ERR" >report
  if [[ $* == *--json* ]]; then
    expect_json '.lost_files | length == 1'
    json '.lost_files[]' >>report
  fi
  expect_plain_text report
}

odd_names_stay_text() {
  local name=$'first\nsecond-line\e[31m\xff\xc3"\\'
  pool_with_a_lost_stripe "$name"
  expect_report_is_text mendfs fsck "${DISKS[@]}"
  expect_report_is_text mendfs fsck --json "${DISKS[@]}"
  expect_report_is_text mendfs extract "${DISKS[@]}" --to out
  expect_report_is_text mendfs extract --json "${DISKS[@]}" --to out-json
  mount_pool
  expect_failure cp "$MNT/$name" copy
  expect_report_is_text mendfs fsck --repair "$MNT"
  expect_report_is_text mendfs rebuild "$MNT"
  expect_report_is_text mendfs rebuild --json "$MNT"
  unmount_pool
  expect_plain_text "$LOG"
}

run_scenarios only_the_affected_ranges_fail rebuild_finishes_the_rest extract_finishes_the_rest \
  extract_with_m_disks_gone odd_names_stay_text

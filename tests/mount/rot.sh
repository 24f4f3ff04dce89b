#!/bin/bash
# Flipped bytes, truncated files and deleted files on m members: shards, labels and metadata.
source "$(dirname "$0")/lib.sh"

flip() { flip_byte "$1" $(((RANDOM * 32768 + RANDOM) % $(stat -c %s "$1"))); }
shorten() { truncate -s $(($(stat -c %s "$1") / 2)) "$1"; }
delete() { rm "$1"; }

# An unmounted pool. VICTIMS are two of the members that hold metadata, and OTHERS the rest.
pool_with_victims() {
  small_pool
  unmount_pool
  mapfile -t VICTIMS < <(disks_where .metadata)
  shuffle VICTIMS
  VICTIMS=("${VICTIMS[@]:0:2}")
  mapfile -t OTHERS < <(printf '%s\n' "${DISKS[@]}" | grep -vxF -e "${VICTIMS[0]}" -e "${VICTIMS[1]}")
}

# damage HOW DIR...: every file there, but for one copy of the label.
damage() {
  local dir file spared
  for dir in "${@:2}"; do
    spared=$dir/label.$((RANDOM % 2))
    while read -r file; do
      [[ $file == "$spared" ]] || "$1" "$file"
    done < <(find "$dir" -type f ! -empty | sort)
  done
}

expect_errors_counted_on_victims() {
  expect_equal "$(disks_where '.errors | .read + .checksum > 0' | sort)" \
    "$(printf '%s\n' "${VICTIMS[@]}" | sort)" "disks with errors"
}

fsck_reports_until_repaired() {
  local before
  pool_with_victims
  damage "$1" "${VICTIMS[@]}"
  before=$(fingerprint "${DISKS[@]}")
  for _ in first again; do
    expect_exit 4 mendfs fsck --json "${DISKS[@]}"
    expect_json '.errors > 0 and .repaired == 0 and .lost_files == []'
  done
  mount_pool -o ro
  expect_contents
  unmount_pool
  expect_unchanged "$before" "${DISKS[@]}"

  expect_exit 1 mendfs fsck --json --repair "${DISKS[@]}"
  expect_json '.errors > 0 and .repaired == .errors and .lost_files == []'
  expect_healthy
  expect_errors_counted_on_victims
  expect_contents_without "${OTHERS[@]:0:2}"
}
flipped_bytes() { fsck_reports_until_repaired flip; }
truncated_files() { fsck_reports_until_repaired shorten; }
deleted_files() { fsck_reports_until_repaired delete; }

reads_heal_what_they_meet() {
  pool_with_victims
  damage shorten "${VICTIMS[@]}"
  mount_pool
  expect_contents
  eventually 30 status_is '[.disks[].errors.healed] | add > 0'
  await_healthy
  expect_errors_counted_on_victims
}

scrub_of_a_live_mount() {
  pool_with_victims
  mount_pool
  damage flip "${VICTIMS[@]}"
  expect_contents
  put_tree b
  expect_exit 1 mendfs fsck --repair "$MNT"
  expect_healthy
  expect_contents_without "${OTHERS[@]:0:2}"
}

# Without a label nothing proves that a directory is a member, so it gets no write until named.
both_labels_destroyed() {
  local file before
  pool_with_victims
  for file in "${VICTIMS[0]}"/label* "${VICTIMS[1]}"/label*; do flip "$file"; done
  before=$(fingerprint "${VICTIMS[@]}")
  mount_pool
  expect_contents
  expect_exit 4 mendfs fsck --repair "$MNT"
  expect_exit 2 mendfs rebuild "$MNT" --onto "${VICTIMS[0]}"
  expect_output 'not empty'
  expect_unchanged "$before" "${VICTIMS[@]}"
  wipe_disk "${VICTIMS[@]}"
  rebuild_onto "${VICTIMS[@]}"
  expect_healthy
}

stray_shard() {
  local shard
  small_pool
  unmount_pool
  shard=$(shard_files "${DISKS[0]}" | sed -n 1p)
  cp "$shard" "$shard.copy"
  expect_exit 4 mendfs fsck "${DISKS[@]}"
  expect_exit 1 mendfs fsck --repair "${DISKS[@]}"
  expect_healthy
}

run_scenarios flipped_bytes truncated_files deleted_files reads_heal_what_they_meet \
  scrub_of_a_live_mount both_labels_destroyed stray_shard

# shellcheck shell=bash
# What a snapshot of a large pool takes, and what many snapshots cost everyday work.

SNAPSHOT_FOLDERS=$(scaled 1000 2) SNAPSHOT_COUNT=$(scaled 1000 2)

quietly() { "$@" >/dev/null; }
time_snapshot() { seconds quietly mendfs snapshot "$1" "$MNT" "${@:2}"; }
member_kib() { du -sk "${DISKS[@]}" | awk '{ sum += $1 } END { print sum }'; }

measure_snapshot_verbs() {
  local before
  make_dirs 6
  create_pool
  mount_pool
  random_file noise $((FOLDER_FILES * 1000))
  make_folders folder "$SNAPSHOT_FOLDERS"
  remount_cold
  before=$(member_kib)
  record create time_snapshot create one
  record create-kib echo $(($(member_kib) - before))
  rm -r "$MNT/folder0"
  mv "$MNT/folder1" "$MNT/moved"
  record diff time_snapshot diff one
  record list time_snapshot list
  record rollback time_snapshot rollback one
  record delete time_snapshot delete one
}

# with_history none|many: the same changes, and for the second a snapshot after each.
with_history() {
  local n
  use_pool "$1"
  mkdir -p "${DISKS[@]}"
  create_pool
  mount_pool
  make_folders tree "$(scaled 10)"
  write_in_sequence large "$FILE_MIB" >/dev/null
  for ((n = 0; n < SNAPSHOT_COUNT; n++)); do
    echo "$n" | tee "$MNT/rewritten" "$MNT/tree0/$((n % 900 + 100))" >"$MNT/new$n"
    if [[ $1 == many ]]; then quietly mendfs snapshot create "$MNT" "$n"; else sync "$MNT"; fi
  done
  unmount_pool
}

read_folders() { tar -C "$MNT" -cf - --exclude=./large . | cat >/dev/null; }

probe_history() {
  local folders
  folders=$(scaled 10)
  use_pool "$1"
  record "mount.$1" time_mount
  drop_caches
  mount_pool
  record "seq-read.$1" read_in_sequence large "$FILE_MIB"
  remount_cold
  record "rand-read.$1" read_at_random large "$FILE_MIB"
  remount_cold
  record "read-tree.$1" rate $((folders * FOLDER_FILES + SNAPSHOT_COUNT)) read_folders
  record "unpack.$1" rate $((folders * FOLDER_FILES)) make_folders probe "$folders"
  record "fsync-write.$1" write_with_fsync
  record "seq-write.$1" write_in_sequence probe-large "$FILE_MIB"
  rm -r "$MNT"/probe* "$MNT/journal"
  remount_cold
  if [[ $2 == last ]]; then record "rand-write.$1" write_at_random large "$FILE_MIB"; fi
  unmount_pool
}

measure_many_snapshots() {
  random_file noise $((FOLDER_FILES * 1000))
  with_history none
  with_history many
  # In turns, and what scatters the large file comes last.
  probe_history none first
  probe_history many first
  probe_history many last
  probe_history none last
}

measure_snapshots() {
  if_selected verbs measure_snapshot_verbs
  if_selected many measure_many_snapshots
}

history_row() {
  row "$2" "$(figure "$1.none")" "$(figure "$1.many")" \
    "$(judge "$(quotient "$1.many" "$1.none")" "${3:->=}" "${4:-0.9}")"
}

report_snapshots() {
  table "Snapshots of $((SNAPSHOT_FOLDERS * FOLDER_FILES)) files" Verb Figure
  row 'create, seconds' "$(judge "$(median create)" '<' 1)"
  row 'create, KiB on all members' "$(figure create-kib)"
  row 'diff of 1,001 changes, seconds' "$(figure diff)"
  row 'list, seconds' "$(figure list)"
  row 'rollback of them, seconds' "$(figure rollback)"
  row 'delete, seconds' "$(figure delete)"
  table "With $SNAPSHOT_COUNT snapshots" Workload Without With Ratio
  history_row mount 'mount, seconds' '<=' 1.1
  history_row seq-write 'sequential write, MB/s'
  history_row seq-read 'sequential read, MB/s'
  history_row rand-read 'random 4 KiB reads a second'
  history_row rand-write 'random 4 KiB overwrites a second'
  history_row fsync-write '4 KiB writes with fsync a second'
  history_row unpack 'new files a second'
  history_row read-tree 'files read a second'
}

# shellcheck shell=bash
# ext4 on modelled 7200 rpm disks of 200 MB/s, which seek: see drive.cc. The default code beside
# Reed-Solomon and btrfs. The disks run slowed down, so that a few cores can keep all of them busy,
# and rates and times are converted back. They live in memory: 10+4 takes 10 GiB.

readonly DRIVE_MB=200
readonly -A SEEKS_SLOWDOWN=([4+2]=4 [10+4]=6) SEEKS_MIB=([4+2]=2048 [10+4]=4096)

# The drives. DRIVES holds their loop devices, and the last is kept for a rebuild.

start_drives() {
  local program=${MENDFS%/*}/../bench/drives i
  [[ -x $program ]] || skip "$program is not built"
  need_command fio getfattr
  need_fuse
  need_loop
  mkdir images
  "$program" "$1" 16G "$SLOWDOWN" "$SCRATCH/images" "$((DATA_MIB * 3 / 2 + $(scaled 3072)))M" &
  DRIVES_SERVER=$! DRIVES=()
  eventually 120 is_mounted "$SCRATCH/images"
  for ((i = 0; i < $1; i++)); do
    DRIVES+=("$(losetup --find --show --direct-io=on "$SCRATCH/images/$i")")
  done
}

stop_drives() {
  losetup --detach "${DRIVES[@]}"
  eventually 20 umount --quiet "$SCRATCH/images"
  wait "$DRIVES_SERVER"
}

# A line for each drive: bytes read, bytes written, seeks, and seconds of work.
drive_counters() {
  local i
  for i in "${!DRIVES[@]}"; do
    getfattr --absolute-names --only-values --name=user.counters "$SCRATCH/images/$i"
    echo
  done
}

# counting COMMAND...: leaves what it added to those counters in the file `spent`.
counting() {
  drive_counters >before
  "$@"
  drive_counters | paste before - |
    awk '{ printf "%.0f %.0f %.0f %.6f\n", $5 - $1, $6 - $2, $7 - $3, $8 - $4 }' >spent
}

# Returns once no drive has been written to for ten seconds, or after a minute.
await_rest() {
  local before='' now i
  for ((i = 0; i < 6; i++)); do
    now=$(drive_counters | awk '{ print $2 }')
    [[ $now != "$before" ]] || return 0
    before=$now
    sleep 10
  done
}

# The systems.

seeks_format() {
  local i formatters=() code=(--parity "$M")
  if [[ $SYSTEM == btrfs ]]; then
    need_command mkfs.btrfs
    need_filesystem btrfs
    LOOPS=("${DRIVES[@]:0:K+M}")
    mkfs.btrfs -q --nodiscard --data raid6 --metadata raid1c3 "${LOOPS[@]}" >/dev/null 2>&1
    return
  fi
  make_dirs ${#DRIVES[@]}
  for i in "${!DRIVES[@]}"; do
    mkfs.ext4 -q -T largefile -N 40000 -J size=64 -E nodiscard,assume_storage_prezeroed=1 "${DRIVES[i]}" &
    formatters+=($!)
  done
  for i in "${!DRIVES[@]}"; do
    wait "${formatters[i]}"
    mount -o noatime "${DRIVES[i]}" "${DISKS[i]}"
  done
  NEW=${DISKS[-1]}
  unset 'DISKS[-1]'
  [[ $SYSTEM != rs ]] || code=(--code "rs:k=$K,m=$M")
  if [[ $SYSTEM == encrypted ]]; then format_encrypted "${code[@]}"; else create_pool "${code[@]}"; fi
}

seeks_start() {
  if [[ $SYSTEM != btrfs ]]; then
    mount_pool
  elif [[ ${#LOOPS[@]} == $((K + M)) ]]; then
    start_btrfs
  else
    mount -o "noatime,degraded$(printf ',device=%s' "${LOOPS[@]}")" "${LOOPS[0]}" "$MNT"
  fi
}

seeks_stop() { if [[ $SYSTEM == btrfs ]]; then stop_btrfs; else unmount_pool; fi; }

# seeks_restart [COMMAND]...: runs it in between, and leaves all caches cold.
seeks_restart() {
  seeks_stop
  "$@"
  drop_caches
  seeks_start
}

# The last member goes. For mendfs it is left in LOST, empty.
lose_drive() {
  if [[ $SYSTEM == btrfs ]]; then
    wipefs --quiet --all "${LOOPS[-1]}"
    btrfs device scan --forget "${LOOPS[-1]}"
    unset 'LOOPS[-1]'
  else
    LOST=${DISKS[-1]}
    unset 'DISKS[-1]'
    wipe_disk "$LOST"
    sync --file-system "$LOST"
  fi
}

replace_drive() {
  if [[ $SYSTEM == btrfs ]]; then
    btrfs replace start -B -K $((K + M)) "${DRIVES[-1]}" "$MNT"
    LOOPS+=("${DRIVES[-1]}")
  else
    rebuild_onto "$NEW"
    DISKS+=("$NEW")
  fi
}

# The measurements, all in the time of disks that are not slowed down.

seeks_record() { record "$SHAPE.$1.$SYSTEM" "${@:2}"; }

drive_seconds() {
  local elapsed
  elapsed=$(seconds "$@")
  calculate "$elapsed / $SLOWDOWN"
}

# drive_rate MIB COMMAND...: in MB/s.
drive_rate() {
  local elapsed
  elapsed=$(drive_seconds "${@:2}")
  calculate "$1 * $MIB / 1e6 / $elapsed"
}

seeks_fio() { fio --name=file --fallocate=none --bs=1M --output=fio.txt "$@"; }
read_file() { dd if="$MNT/$1" of=/dev/null bs=128K status=none "${@:2}"; }
read_second_half() { read_file large iflag=skip_bytes skip=$((DATA_MIB / 2))M; }

# share_beside VERB [OPTION]...: of a reader's speed, what is left while that job runs.
share_beside() {
  local alone beside
  seeks_restart
  alone=$(seconds read_second_half)
  seeks_restart
  expect_exit 0 mendfs "$@" --no-wait "$MNT"
  beside=$(seconds read_second_half)
  if status_is '.jobs == []'; then
    echo "With $SYSTEM at $SHAPE, \`$1\` ended before the reader beside it." >>"$RESULTS/gaps"
  fi
  eventually 600 status_is '.jobs == []'
  seeks_record "beside-$1" calculate "$alone / $beside"
}

seeks_read() {
  local quarter=$((DATA_MIB / 4)) each=$((DATA_MIB / 8))
  seeks_restart
  seeks_record read drive_rate "$DATA_MIB" read_file large
  seeks_restart
  seeks_record read4 drive_rate $((4 * each)) seeks_fio --filename="$MNT/large" --rw=read \
    --numjobs=4 --size="${each}M" --offset_increment="${quarter}M"
}

# btrfs takes very long over a scrub of raid6.
seeks_scrub() {
  [[ $SYSTEM != btrfs ]] || return 0
  seeks_restart
  seeks_record scrub drive_rate "$DATA_MIB" expect_exit 0 mendfs fsck "$MNT"
  share_beside fsck
}

expected_busy_time() {
  capture mendfs status --json "$MNT"
  capture mendfs codes --json "$(json .code)"
  json .head_time
}

timed_replacement() { seconds replace_drive >elapsed; }

seeks_rebuild() {
  local rebuilt
  seeks_restart lose_drive
  seeks_record degraded drive_rate "$DATA_MIB" read_file large
  seeks_restart
  counting timed_replacement
  rebuilt=$(awk 'END { print $2 }' spent)
  seeks_record rebuild calculate "$rebuilt / 1e6 / ($(<elapsed) / $SLOWDOWN)"
  # The survivors' time, over what one disk needs to read the rebuilt bytes.
  seeks_record busy calculate \
    "$(head -n -1 spent | awk '{ sum += $4 } END { print sum }') / ($rebuilt / ${DRIVE_MB}e6)"
  [[ $SYSTEM != btrfs ]] || return 0
  seeks_record expected expected_busy_time
  NEW=$LOST
  seeks_restart lose_drive
  share_beside rebuild --onto "$NEW"
  DISKS+=("$NEW")
}

seeks_streams() {
  local each
  each=$(scaled 256 4)
  seeks_record write4 drive_rate $((4 * each)) seeks_fio --directory="$MNT" --rw=write --numjobs=4 \
    --bs=128k --size="${each}M" --end_fsync=1
  seeks_restart
  seeks_record read-stream drive_rate "$each" read_file file.0.0
}

seeks_torrent() {
  local size
  size=$(scaled 256 4)
  seeks_fio --filename="$MNT/torrent" --rw=randwrite --bs=256k --size="${size}M" \
    --fallocate=posix --direct=1 --end_fsync=1
  sleep 20
  seeks_restart
  seeks_record torrent drive_rate "$size" read_file torrent
}

# tar reads nothing for an archive that is /dev/null itself.
read_headers() { tar -C "$MNT" -cf - include | cat >/dev/null; }

seeks_tree() {
  tar -C /usr -cf - include | tar -C "$MNT" -xf -
  seeks_restart
  seeks_record tree drive_seconds read_headers
}

trickle_and_rest() {
  seeks_fio --filename="$MNT/trickle" --rw=write --bs=50000 --size="$1" --rate=500000
  await_rest
}

# In real time, as are the commits. It includes what is merged afterwards.
seeks_trickle() {
  local bytes
  bytes=$(($(scaled 60 5) * 500000))
  await_rest
  counting trickle_and_rest "$bytes"
  seeks_record trickle calculate "$(awk '{ sum += $2 } END { printf "%.0f", sum }' spent) / $bytes"
}

seeks_idle() {
  sleep 45
  counting sleep "$(scaled 30 5)"
  seeks_record idle echo "$(awk '$4 > 0 { busy++ } END { print busy + 0 }' spent)"
}

# measure_drives K+M st|rs|encrypted|btrfs
measure_drives() {
  local workload
  SYSTEM=$2 K=${1%+*} M=${1#*+} SLOWDOWN=${SEEKS_SLOWDOWN[$1]}
  DATA_MIB=$(scaled "${SEEKS_MIB[$1]}" 8)
  start_drives $((K + M + 1))
  seeks_format
  seeks_start
  seeks_record write drive_rate "$DATA_MIB" seeks_fio --filename="$MNT/large" --rw=write \
    --size="${DATA_MIB}M" --end_fsync=1
  for workload in ${WORKLOADS[seeks]}; do
    if [[ $workload != write ]] && is_selected "$workload"; then "seeks_$workload"; fi
  done
  seeks_stop
  [[ $SYSTEM == btrfs ]] || umount "$SCRATCH"/d[0-9]*
  stop_drives
}

measure_seeks() {
  for SHAPE in ${SHAPES:?}; do
    isolated measure_drives "$SHAPE" st
    if [[ " $PEERS " == *' rs '* ]]; then isolated measure_drives "$SHAPE" rs; fi
    if [[ $SHAPE == 4+2 && $PEERS == *encrypted* ]]; then isolated measure_drives "$SHAPE" encrypted; fi
    if [[ $SHAPE == 4+2 && $PEERS == *btrfs* ]]; then isolated measure_drives "$SHAPE" btrfs; fi
  done
}

# seeks_row KEY TITLE LIMIT [RELATION GOAL]
seeks_row() {
  local key=$SHAPE.$1 ours
  [[ $(median "$key.st") ]] || return 0
  ours=$(figure "$key.st")
  [[ -z ${5-} ]] || ours=$(judge "$(median "$key.st")" "$4" "$5")
  row "$2" "$ours" "$(figure "$key.rs")" "$(figure "$key.btrfs")" "$3"
}

report_seeks_encryption() {
  local job key
  [[ $(median "$SHAPE.write.encrypted") ]] || return 0
  table "Encryption on hard disks at $SHAPE" 'Job, MB/s' Plain Encrypted Ratio
  for job in write read degraded scrub rebuild; do
    key=$SHAPE.$job
    row "$job" "$(figure "$key.st")" "$(figure "$key.encrypted")" \
      "$(judge "$(quotient "$key.encrypted" "$key.st")" '>=' 0.95)"
  done
}

report_seeks() {
  local limit
  local -A goals=(
    [4+2.write]=640 [4+2.read]=720 [4+2.read4]=600 [4+2.degraded]=560 [4+2.scrub]=640
    [4+2.busy]=3.1 [4+2.write4]=600 [4+2.read-stream]=500 [4+2.torrent]=350
    [10+4.write]=1400 [10+4.read]=1500 [10+4.busy]=5.2
  ) least_busy=([4+2]=2.5 [10+4]=3.9)
  for SHAPE in $SHAPES; do
    limit=$((${SHAPE%+*} * DRIVE_MB))
    table "Hard disks at $SHAPE" Job 'Default code' Reed-Solomon 'btrfs raid6' Limit
    seeks_row write 'write, MB/s' "$limit" '>=' "${goals[$SHAPE.write]}"
    seeks_row read 'read, MB/s' "$limit and more" '>=' "${goals[$SHAPE.read]}"
    seeks_row read4 'four readers, MB/s' "$limit and more" '>=' "${goals[$SHAPE.read4]-}"
    seeks_row degraded 'read with a disk gone, MB/s' "$limit" '>=' "${goals[$SHAPE.degraded]-}"
    seeks_row scrub 'scrub, MB/s' "$limit" '>=' "${goals[$SHAPE.scrub]-}"
    seeks_row rebuild 'rebuild onto a new disk, MB/s' "$DRIVE_MB" '>=' 170
    seeks_row busy "survivors' busy time, per byte rebuilt" "${least_busy[$SHAPE]}" \
      '<=' "${goals[$SHAPE.busy]}"
    seeks_row expected "the same, as \`mendfs codes\` expects it" -
    seeks_row write4 'four writers, MB/s' "$limit" '>=' "${goals[$SHAPE.write4]-}"
    seeks_row read-stream 'read one of those files, MB/s' "$limit" '>=' "${goals[$SHAPE.read-stream]-}"
    seeks_row torrent 'read a file written in random order, MB/s' "$limit" '>=' "${goals[$SHAPE.torrent]-}"
    seeks_row tree 'read /usr/include back, s' - '<=' 3
    seeks_row trickle 'device bytes for each byte of a 500 KB/s trickle' \
      "$(printf %.1f "$(calculate "($SHAPE) / ${SHAPE%+*}")")" '<=' 4
    seeks_row beside-fsck "a reader's share of its speed during a scrub" 1 '>=' 0.5
    seeks_row beside-rebuild 'the same during a rebuild' 1 '>=' 0.5
    seeks_row idle 'disks touched when idle' 0 '<=' 0
    report_seeks_encryption
  done
}

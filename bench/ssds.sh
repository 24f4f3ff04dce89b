# shellcheck shell=bash
# A million files on the modelled hard disks of seeks.sh, here at their true speed, with three SSD
# members, one and none. The SSDs are folders in $TMPDIR, and so are all members of the copy that
# stands for a pool on SSDs.

# ssds_mount_cold: nothing of the members is left in the page cache.
ssds_mount_cold() {
  local i
  find "$SCRATCH"/{ssd,copy}* -type f -exec dd if={} iflag=nocache count=0 status=none ';'
  for i in "${!HARD_DISKS[@]}"; do
    umount "${HARD_DISKS[i]}"
    # Otherwise ext4 itself reads for a while after the mount.
    mount -o noatime,no_prefetch_block_bitmaps "${DRIVES[i]}" "${HARD_DISKS[i]}"
  done
  mount_pool
}

bytes_read() { awk '{ sum += $1 } END { printf "%.0f", sum }' spent; }
list_files() { find "$MNT" -ls >/dev/null; }

# ssds_probe KEY
ssds_probe() {
  if is_selected find; then
    ssds_mount_cold
    counting record "find.$1" rate "$FILES" list_files
    record "bytes-read.$1" bytes_read
    unmount_pool
  fi
  if is_selected fsync-write; then
    ssds_mount_cold
    record "fsync-write.$1" run_fio .write.iops log --rw=write --bs=4k --fsync=1 \
      --size="$(scaled 80)M" --runtime=20
    rm "$MNT/log"
    unmount_pool
  fi
}

# ssds_in_turns KEY: beside the copy, so that a device whose speed drifts treats both alike.
ssds_in_turns() {
  for _ in 1 2 3; do
    DISKS=("$SCRATCH"/copy/d*)
    ssds_probe "all-$1"
    DISKS=("${HARD_DISKS[@]}")
    ssds_probe "$1"
  done
}

drop_ssds() {
  local dir
  for dir; do expect_exit 0 mendfs remove "${DISKS[@]}" --disk "$dir"; done
}

measure_with_ssds() {
  local folders i
  # shellcheck disable=SC2034 # For seeks.sh.
  SYSTEM=st K=4 M=2 SLOWDOWN=1 DATA_MIB=0
  start_drives 7
  seeks_format
  HARD_DISKS=("${DISKS[@]}")
  mkdir ssd{0..2} copy
  for i in 0 1 2; do expect_exit 0 mendfs add "${DISKS[0]}" --disk "ssd$i" --ssd; done
  folders=$(scaled 1000) FILES=$((folders * FOLDER_FILES))
  random_file noise $((FOLDER_FILES * 1000))
  mount_pool
  make_folders bulk "$folders"
  unmount_pool

  cp -a "${DISKS[@]}" ssd{0..2} copy
  DISKS=("$SCRATCH"/copy/*)
  drop_ssds "$SCRATCH"/copy/ssd0
  DISKS=("$SCRATCH"/copy/d*)
  drop_ssds "$SCRATCH"/copy/ssd{1,2}

  ssds_in_turns 3
  drop_ssds "$SCRATCH"/ssd{1,2}
  ssds_in_turns 1
  drop_ssds "$SCRATCH"/ssd0
  ssds_probe 0
  umount "$SCRATCH"/d[0-9]*
  stop_drives
}

measure_ssds() { isolated measure_with_ssds; }

# ssds_row TITLE WORKLOAD SSDS [GOAL]
ssds_row() {
  local share=-
  [[ -z ${4-} ]] || share=$(judge "$(quotient "$2.$3" "$2.all-$3")" '>=' "$4")
  row "$1" "$3" "$(figure "$2.$3")" "$(figure "$2.all-$3")" "$share"
}

report_ssds() {
  local ssds
  table 'SSD members at 4+2' Job SSDs Result 'All on SSD' '× that'
  ssds_row 'find -ls, files a second' find 3 0.8
  ssds_row 'find -ls, files a second' find 1 0.8
  ssds_row 'find -ls, files a second' find 0
  for ssds in 3 1 0; do ssds_row 'bytes that it reads from hard disks' bytes-read "$ssds"; done
  ssds_row '4 KiB writes with fsync a second' fsync-write 3 0.8
  for ssds in 1 0; do ssds_row '4 KiB writes with fsync a second' fsync-write "$ssds"; done
}

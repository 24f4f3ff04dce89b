# shellcheck shell=bash
# A full send beside tar of the same files, both from a mounted pool into a pipe. At 4+2, on one
# device and on the hard disks of seeks.sh.

tar_everything() { tar -C "$MNT" -cf - . | cat >/dev/null; }
send_everything() { mendfs send "$MNT" all | cat >/dev/null; }

fill_with_large() { write_in_sequence large "$DATA_MIB" >/dev/null; }
fill_with_small() { tar -C /usr -cf - include | tar -C "$MNT" -xf -; }
fill_with_photos() {
  local i
  random_file photo 3M
  for ((i = 0; i < DATA_MIB / 6; i++)); do cat photo >"$MNT/$i.jpg"; done
}

# compare_with_tar WHERE TIMER
compare_with_tar() {
  local files reader
  mount_pool -o noatime
  for files in large photos small; do
    "fill_with_$files"
    mendfs snapshot create "$MNT" all >&2
    for reader in tar send; do
      unmount_pool
      drop_caches
      mount_pool -o noatime
      record "$1.$files.$reader" "$2" "${reader}_everything"
    done
    mendfs snapshot delete "$MNT" all >&2
    find "$MNT" -mindepth 1 -delete
    eventually 120 status_is '.space.live_bytes == 0'
  done
  unmount_pool
}

send_from_one_device() {
  DATA_MIB=$(scaled 2048 12)
  make_dirs 6
  create_pool
  compare_with_tar device seconds
}

# shellcheck disable=SC2034 # seeks.sh reads them.
send_from_drives() {
  SYSTEM=st K=4 M=2 SLOWDOWN=${SEEKS_SLOWDOWN[4+2]} DATA_MIB=$(scaled 2048 12)
  start_drives $((K + M + 1))
  seeks_format
  compare_with_tar drives drive_seconds
  umount "${DISKS[@]}" "$NEW"
  stop_drives
}

measure_send() {
  if_selected device send_from_one_device
  if_selected drives send_from_drives
}

report_send() {
  local where files key
  table 'A full send' Members Files 'tar, s' 'send, s' "× tar's speed"
  for where in device drives; do
    is_selected "$where" || continue
    for files in large photos small; do
      key=$where.$files
      row "$where" "$files" "$(figure "$key.tar")" "$(figure "$key.send")" \
        "$(judge "$(quotient "$key.tar" "$key.send")" '>=' 0.8)"
    done
  done
}

#!/bin/bash
# In each state that `status` can show, the command that it names is run as it stands.
source "$(dirname "$0")/lib.sh"

PATH=$(dirname "$MENDFS"):$PATH

# odd_pool COUNT [OPTION]...: mounted, with every path in need of quoting.
odd_pool() {
  local names=('a b' "it's" $'new\nline' "\"\$HOME\"*" $'\xff%s\\n' $'x:y\n' '-;!') name
  for name in "${names[@]:0:$1}"; do DISKS+=("$SCRATCH/$name") && mkdir "${DISKS[-1]}"; done
  MNT="$SCRATCH/the pool's place"
  mkdir "$MNT"
  create_pool "${@:2}"
  mount_pool
  mkdir expected
  random_file expected/file 1500K
  cp -a expected/file "$MNT"
  sync "$MNT/file"
}

ask_status() {
  local dir named=("$MNT")
  if [[ -z $DAEMON ]]; then
    named=()
    for dir in "${DISKS[@]}"; do [[ ! -e $dir/label.0 ]] || named+=("$dir"); done
  fi
  capture mendfs status --json "${named[@]}"
}

# follow_advice VERB [STATUS]: fills in the directories, and has a plain shell run the command.
follow_advice() {
  local command dir
  ask_status
  expect_json '.exit_status == 1'
  command=$(json .next_command)
  [[ $command == *"mendfs $1 "* ]] || fail "not $1: $(last_output)"
  while [[ $command == *NEW-DIR* ]]; do
    make_dirs 1
    command=${command/NEW-DIR/${DISKS[-1]}}
  done
  expect_exit "${2:-0}" timeout 100 sh -c "${command/--to DIR/--to saved}${APPENDED:-}"
  [[ $command != 'mendfs unmount '* ]] || await_daemon
}

is_well() { ask_status && ((STATUS == 0)); }

expect_all_well() {
  eventually 30 is_well
  [[ -n $DAEMON ]] || mount_pool
  expect_contents
}

# The ways in which a pool may be there. Each runs on a pool that is unmounted.
mounted() { mount_pool -o grace=never; }
mounted_read_only() { mount_pool -o ro; }
unmounted() { true; }

# in_every_way FAULT VERB: the fault comes again each time, and the advice ends it.
in_every_way() {
  local way
  for way in mounted mounted_read_only unmounted; do
    unmount_pool
    "$1"
    "$way"
    follow_advice "$2"
    expect_all_well
  done
}

lose_a_disk() {
  rm -r "${DISKS[VICTIM]}"
  VICTIM=$((VICTIM + 1))
}

disk_is_missing() {
  odd_pool 6
  VICTIM=0
  in_every_way lose_a_disk rebuild
}

others_take_its_shards() {
  odd_pool 7 --code 3+2
  VICTIM=0
  in_every_way lose_a_disk rebuild
  expect_equal "${#DISKS[@]}" 8 "directories, of which only the last loss needed a new one"
}

half_is_missing() {
  odd_pool 2
  VICTIM=0
  in_every_way lose_a_disk rebuild
}

lose_a_spare() {
  mkdir $'spare\n\t\'s'
  expect_exit 0 mendfs add "${DISKS[0]}" --disk $'spare\n\t\'s' --spare
  rm -r $'spare\n\t\'s'
}

spare_is_missing() {
  odd_pool 3
  in_every_way lose_a_spare remove
}

turn_read_only() {
  mount --bind -o ro "${DISKS[VICTIM]}" "${DISKS[VICTIM]}"
  VICTIM=$((VICTIM + 1))
}

# read_only_among COUNT VERB
read_only_among() {
  need_root
  make_dirs "$1"
  create_pool
  mount_pool
  put_tree a 1
  VICTIM=0
  in_every_way turn_read_only "$2"
}
disk_is_read_only() { read_only_among 4 remove; }
half_is_read_only() { read_only_among 2 rebuild; }

disk_is_full() {
  make_loop_disks 4 32M tmpfs
  small_pool 1
  expect_failure dd if=/dev/zero of="${DISKS[3]}/intruder" bs=64K
  put_tree b 2
  expect_exit 0 mendfs status --prometheus "$MNT"
  expect_output "path=\"${DISKS[3]}\",ailment=\"full\"} 1"
  follow_advice remove
  expect_all_well
}

disk_is_out_of_inodes() {
  make_loop_disks 4 32M tmpfs
  small_pool 1
  mount -o remount,nr_inodes=200 "${DISKS[3]}"
  expect_failure touch "${DISKS[3]}"/intruder{1..200}
  put_tree b 2
  expect_exit 1 mendfs status --json "$MNT"
  expect_json '.disks[3].state == "full"'
  follow_advice remove
  expect_all_well
}

# cut_short ARGUMENT...: the job is accepted, but the pool is unmounted before it ends.
cut_short() {
  random_file expected/more 3M
  cp -a expected/more "$MNT"
  remount_pool
  expect_exit 0 mendfs "$1" "$MNT" "${@:2}" --limit 1 --no-wait
  unmount_pool
  APPENDED=' --limit 0' # A job keeps its limit when it is resumed.
}

removal_is_unfinished() {
  odd_pool 6 --code 3+2
  cut_short remove --disk "${DISKS[5]}"
  follow_advice remove
  expect_all_well
}

conversion_is_unfinished() {
  odd_pool 4
  cut_short convert --code rs:k=3,m=1
  mounted_read_only
  follow_advice convert
  expect_all_well
}

scrub_left_errors() {
  local shard
  odd_pool 4
  remount_pool
  shard=$(shard_files "${DISKS[0]}" | sed -n 1p)
  flip_byte "$shard" 20000
  expect_exit 4 mendfs fsck "$MNT"
  follow_advice fsck 1
  expect_all_well
}

too_many_are_missing() {
  odd_pool 4
  unmount_pool
  rm -r "${DISKS[@]:0:3}"
  follow_advice extract 1
  expect_output 'lost: '
}

data_is_lost() {
  odd_pool 3
  unmount_pool
  find "${DISKS[0]}/shards" "${DISKS[1]}/shards" -type f -delete
  mount_pool -o accept_loss
  expect_exit 4 mendfs fsck "$MNT"
  follow_advice fsck 4
  expect_output 'lost: /file'
}

metadata_is_old() {
  odd_pool 3
  crash_daemon
  rm -rf "${DISKS[@]/%//meta}"
  mount_pool -o ro,accept_loss
  follow_advice fsck 1
  eventually 30 is_well
}

late_disk_is_newer() {
  odd_pool 2
  unmount_pool
  take_away "${DISKS[0]}"
  mount_pool -o degraded
  put_tree b 1
  unmount_pool
  bring_back "${DISKS[0]}" && take_away "${DISKS[1]}"
  mount_pool
  bring_back "${DISKS[1]}"
  follow_advice mount
  eventually 30 is_well
  expect_contents
  expect_exit 0 mendfs unmount "$MNT"
}

run_scenarios disk_is_missing others_take_its_shards half_is_missing spare_is_missing \
  disk_is_read_only half_is_read_only disk_is_full removal_is_unfinished conversion_is_unfinished \
  scrub_left_errors too_many_are_missing data_is_lost metadata_is_old late_disk_is_newer \
  disk_is_out_of_inodes

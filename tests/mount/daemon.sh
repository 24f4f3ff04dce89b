#!/bin/bash
# The daemon's life cycle, its control channel and its notifications.
source "$(dirname "$0")/lib.sh"

small_pool() {
  need_fuse
  make_dirs "${1:-3}"
  create_pool
}

unmount_returns_with_the_disks_free() {
  small_pool
  # The substitution would hang if the daemon kept the pipe.
  expect_equal "$(mendfs mount "${DISKS[@]}" "$MNT" 2>&1)" ''
  fill_tree expected
  cp -a expected/. "$MNT"
  expect_exit 0 mendfs unmount "$MNT"
  cp -a d0 copy0 && cp -a d1 copy1
  expect_exit 0 mendfs extract copy0 copy1 --to out
  expect_same_tree expected out
  expect_healthy
}

umount_and_mount_at_once_lose_nothing() {
  local round
  small_pool
  for round in 1 2 3; do
    expect_exit 0 mendfs mount "${DISKS[@]}" "$MNT"
    fill_tree "expected/$round" 2
    cp -a "expected/$round" "$MNT"
    fusermount3 -u "$MNT"
  done
  mount_pool
  expect_contents
}

sigterm_keeps_the_dirty_pages_of_an_open_file() {
  small_pool
  mount_pool
  exec 7>"$MNT/open"
  echo unflushed >&7
  kill -TERM "$DAEMON"
  await_daemon
  exec 7>&-
  ! is_mounted "$MNT" || fail "still mounted"
  mount_pool
  expect_equal "$(cat "$MNT/open")" unflushed
}

a_busy_mount_and_a_second_mount_are_refused() {
  small_pool
  mount_pool
  mkdir second
  expect_exit 2 mendfs mount -o ro d1 second
  expect_output "already mounted at $MNT"
  exec 7>"$MNT/open"
  expect_exit 2 mendfs unmount "$MNT"
  expect_output busy
  exec 7>&-
  expect_exit 0 mendfs status d2 d0
  expect_exit 2 mendfs status d2 second
  expect_output second
}

a_dead_mount_is_explained_and_cleared() {
  small_pool
  mount_pool
  { kill -KILL "$DAEMON" && wait "$DAEMON"; } 2>/dev/null || DAEMON=''
  expect_exit 2 mendfs status "$MNT"
  expect_output 'mendfs unmount'
  expect_exit 0 mendfs unmount "$MNT/"
  mount_pool
}

a_read_only_mount_writes_to_no_member() {
  local before
  small_pool
  mount_pool
  put_tree tree 2
  crash_daemon
  before=$(fingerprint "${DISKS[@]}")
  mount_pool -o ro
  expect_contents
  expect_failure touch "$MNT/new"
  expect_exit 8 mendfs fsck --repair "$MNT"
  unmount_pool
  expect_unchanged "$before" "${DISKS[@]}"
}

a_late_disk_is_waited_for() {
  small_pool
  mv d2 late
  { sleep 1 && mv late d2; } &
  mount_members -o wait=1m "${DISKS[@]}"
  expect_exit 0 mendfs status "$MNT"
}

has_event() { grep -qF -- "$1" events 2>/dev/null; }

events_run_the_program_without_a_shell() {
  # shellcheck disable=SC2016
  local program='alert $(touch injected)'
  small_pool 4
  # shellcheck disable=SC2016
  printf '#!/bin/sh\necho "$#|$1|$2|$3" >>%q\n' "$SCRATCH/events" >"$program"
  chmod +x "$program"
  mount_pool -o "notify=$program"
  put_tree tree 2
  remount_pool -o "notify=$program"
  flip_byte "$(shard_files d0 | sed -n 1p)" 100000
  expect_exit 1 mendfs fsck --repair "$MNT"
  eventually 10 has_event "4|damage-found|$MNT|"
  eventually 10 has_event "4|job-ended|$MNT|fsck"
  mv d1 gone
  eventually 10 has_event "4|disk-lost|$MNT|$SCRATCH/d1"
  [[ ! -e injected ]]
}

another_user_may_only_ask_for_the_status() {
  need_root
  small_pool
  mount_pool -o allow_other
  cp "$MENDFS" program
  install -d -o 65534 theirs
  expect_exit 0 as_nobody ./program status "$MNT"
  expect_exit 2 as_nobody ./program add "$MNT" --disk theirs
  expect_output 'permission denied'
  expect_exit 2 as_nobody ./program convert d0 --code 1+1
  expect_output 'permission denied'
  expect_exit 8 as_nobody ./program fsck "$MNT"
  expect_exit 2 as_nobody ./program unmount "$MNT"
  expect_failure as_nobody ls d0
  expect_empty theirs
  expect_healthy
}

the_owner_gains_no_directory_through_a_daemon_of_root() {
  need_root
  need_fuse
  make_dirs 3
  chown 65534 "${DISKS[@]}"
  create_pool
  mount_pool
  cp "$MENDFS" program
  mkdir roots
  expect_exit 0 as_nobody ./program fsck --repair "$MNT"
  expect_exit 0 as_nobody ./program rebuild "$MNT"
  expect_exit 2 as_nobody ./program add "$MNT" --disk roots
  expect_output 'permission denied'
  expect_exit 2 as_nobody ./program remove "$MNT" --disk d0 --onto roots
  expect_output 'permission denied'
  expect_equal "$(stat -c %u roots)" 0
  expect_empty roots
}

run_scenarios unmount_returns_with_the_disks_free umount_and_mount_at_once_lose_nothing \
  sigterm_keeps_the_dirty_pages_of_an_open_file a_busy_mount_and_a_second_mount_are_refused \
  a_dead_mount_is_explained_and_cleared a_read_only_mount_writes_to_no_member \
  a_late_disk_is_waited_for events_run_the_program_without_a_shell \
  another_user_may_only_ask_for_the_status the_owner_gains_no_directory_through_a_daemon_of_root

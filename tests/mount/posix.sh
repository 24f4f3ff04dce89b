#!/bin/bash
# System calls, and what must stay the same across mounts.
source "$(dirname "$0")/lib.sh"

shared_pool() {
  make_dirs 6
  create_pool
  if ((EUID == 0)); then mount_pool -o allow_other; else mount_pool; fi
}

system_calls() {
  shared_pool
  MENDFS_ENTRIES=$(sized 2000 1000000) \
    expect_exit 0 env -C "$MNT" "$(dirname "$MENDFS")/../tests/mount/syscalls_test" --gtest_brief=1
  expect_healthy
}

describe_inodes() {
  find "$MNT" -printf '%P %i %n %y %m %s %T@ %C@\n' | sort
  find "$MNT" -exec stat -c '%n %w' {} + | sort
  getfattr --recursive --physical --no-dereference --dump --absolute-names --match=- "$MNT/tree"
}

inodes_stay_across_a_rebuild() {
  need_command getfattr setfacl
  shared_pool
  put_tree tree 1
  mkfifo "$MNT/tree/fifo"
  setfattr -n user.colour -v blue "$MNT/tree/big"
  setfacl -d -m u:65534:rwx "$MNT/tree/empty"
  echo inherits >"$MNT/tree/empty/file"
  touch -d '1960-01-02 03:04:05.123456789' "$MNT/tree/hard"
  describe_inodes >before
  unmount_pool
  rm -r "${DISKS[0]}" && mkdir "${DISKS[0]}"
  expect_exit 0 mendfs rebuild "${DISKS[@]:1}" --onto "${DISKS[0]}"
  mount_pool
  expect_exit 0 diff before <(describe_inodes)
  expect_exit 0 getfacl --numeric "$MNT/tree/empty/file"
  expect_output user:65534:rwx
}

a_copy_shares_its_bytes() {
  local before
  shared_pool
  put_tree tree 8
  remount_pool
  before=$(shard_bytes "${DISKS[@]}")
  cp "$MNT/tree/big" "$MNT/copy"
  remount_pool
  expect_at_most "$(shard_bytes "${DISKS[@]}")" $((before + MIB)) "shard bytes after the copy"
  rm -r "$MNT/tree"
  remount_pool
  cmp expected/tree/big "$MNT/copy"
}

flags_of() { lsattr -d "$@" | cut -d ' ' -f 1 | tr -d '\n-'; }

flags_last_and_are_obeyed() {
  need_root
  need_command chattr
  shared_pool
  mkdir "$MNT/dir"
  echo one | tee "$MNT/log" >"$MNT/dir/fixed"
  ln "$MNT/dir/fixed" "$MNT/twin"
  chattr +i "$MNT/dir/fixed" "$MNT/dir"
  chattr +a "$MNT/log"
  remount_pool
  expect_equal "$(flags_of "$MNT"/{dir,dir/fixed,log})" iia
  echo two >>"$MNT/log"
  expect_failure tee "$MNT/log" </dev/null
  expect_failure tee -a "$MNT/dir/fixed" </dev/null
  expect_failure touch "$MNT/dir/new"
  expect_failure rm -rf "$MNT/dir" "$MNT/log"
  expect_equal "$(cat "$MNT/dir/fixed" "$MNT/log")" $'one\none\ntwo'
  expect_healthy
  # The copies go to a filesystem of their own, so that no flag outlives the test.
  mkdir copies
  mount -t tmpfs copies copies
  if chattr -i copies 2>/dev/null; then
    expect_exit 0 mendfs extract "$MNT" --to copies/live
    unmount_pool
    expect_exit 0 mendfs extract "${DISKS[@]}" --to copies/cold
    expect_equal "$(flags_of copies/{live,cold}/{dir,dir/fixed,twin,log})" iiiaiiia
    expect_equal "$(stat -c %h copies/{live,cold}/twin | xargs)" '2 2' links
    mount_pool
  fi
  umount copies
  chattr -R -ia "$MNT"
  rm -r "$MNT/dir" "$MNT/log"
}

# accessed: the nodes whose access time a read changes.
accessed() {
  local name before
  for name in dir file link; do
    before=$(stat -c %x "$MNT/$name")
    sleep 0.02 # Longer than a tick of the kernel's clock.
    case $name in
    dir) ls "$MNT/dir" ;;
    file) dd if="$MNT/file" status=none "$@" ;;
    link) readlink "$MNT/link" ;;
    esac >/dev/null
    [[ $(stat -c %x "$MNT/$name") == "$before" ]] || echo -n "$name "
  done
}

access_times_follow_the_mount() {
  shared_pool
  mkdir "$MNT/dir"
  echo text >"$MNT/file"
  ln -s file "$MNT/link"
  expect_equal "$(accessed)" ''
  remount_pool -o relatime
  expect_equal "$(accessed)" 'dir file link '
  expect_equal "$(accessed)" ''
  chmod 600 "$MNT/file"
  expect_equal "$(accessed iflag=noatime)" ''
  expect_equal "$(accessed)" 'file '
  remount_pool -o strictatime,nodiratime
  expect_equal "$(accessed)" 'file link '
  expect_equal "$(accessed)" 'file link '
  ((EUID == 0)) || return 0
  mendfs mount -o remount,ro "$MNT"
  expect_equal "$(accessed)" ''
  mendfs mount -o remount,rw "$MNT"
  expect_equal "$(accessed)" 'file link '
  mendfs mount -o remount,noatime "$MNT"
  expect_equal "$(accessed)" ''
}

an_overlay_keeps_its_upper_directory_here() {
  need_root
  need_filesystem overlay
  shared_pool
  mkdir -p "$MNT"/{upper,work} lower/dir top
  echo old | tee lower/{changed,moved,removed} >lower/dir/inner
  mount -t overlay overlay -o "lowerdir=lower,upperdir=$MNT/upper,workdir=$MNT/work" top
  echo new >>top/changed
  mv top/moved top/here
  rm -r top/removed top/dir
  mkdir top/dir
  umount top
  remount_pool
  mount -t overlay overlay -o "lowerdir=lower,upperdir=$MNT/upper,workdir=$MNT/work" top
  expect_equal "$(grep -r '' top | sort | xargs)" 'top/changed:new top/changed:old top/here:old'
  umount top
  expect_healthy
}

run_scenarios system_calls inodes_stay_across_a_rebuild a_copy_shares_its_bytes \
  flags_last_and_are_obeyed access_times_follow_the_mount an_overlay_keeps_its_upper_directory_here

#!/bin/bash
# Real programs on a pool with the default options, healthy and with m disks gone.
source "$(dirname "$0")/lib.sh"

# Each program has a step that writes into a directory, and one that checks it after a remount.
PROGRAMS=(rsync git sqlite fio tar compiler)

write_rsync() {
  if [[ ! -d source ]]; then
    fill_tree source 2
    mkfifo source/fifo
    setfattr -n user.origin -v test source/big
    setfacl -m u:65534:r,d:g:65534:rx source/small
  fi
  rsync -aHAX source/ "$1/rsync"
}
check_rsync() {
  expect_equal "$(rsync -aHAX --checksum --dry-run --itemize-changes source/ "$1/rsync")" '' changes
}

git_in() { git -C "$1/git" -c user.name=Test -c user.email=test@example.invalid "${@:2}"; }
write_git() {
  local part
  git -c init.defaultBranch=main init -q "$1/git"
  for part in base codec fs; do
    cp -r "$ROOT/$part" "$1/git"
    git_in "$1" add .
    git_in "$1" commit -q -m "Add $part"
  done
  git_in "$1" gc -q --prune=now
}
check_git() {
  git_in "$1" fsck --full --strict
  expect_equal "$(git_in "$1" status --porcelain)" '' "changed files"
}

add_rows() {
  yes 'INSERT INTO t VALUES (randomblob(9000));' | head -n 25 || true
}
write_sqlite() {
  local other
  expect_equal "$(sqlite3 "$1/db" 'PRAGMA journal_mode=WAL; CREATE TABLE t(x)')" wal "journal mode"
  add_rows | sqlite3 -bail -cmd '.timeout 60000' "$1/db" &
  other=$!
  add_rows | sqlite3 -bail -cmd '.timeout 60000' "$1/db"
  wait "$other"
}
check_sqlite() {
  expect_equal "$(sqlite3 "$1/db" 'PRAGMA integrity_check; SELECT count(*) FROM t')" $'ok\n50' rows
}

write_fio() {
  expect_exit 0 fio --name=mapped --filename="$1/fio" --ioengine=mmap --rw=randwrite --bs=4k \
    --size="$(sized 4M 256M)" --verify=crc32c --verify_state_save=0 "${@:2}"
}
check_fio() { write_fio "$1" --verify_only; }

write_tar() {
  truncate -s 64M sparse
  echo middle | dd of=sparse bs=1M seek=20 conv=notrunc status=none
  tar --sparse -c sparse | tar -x -C "$1"
}
check_tar() {
  tar --sparse -cf archive -C "$1" sparse
  expect_at_most "$(stat -c %s archive)" "$MIB" "bytes in the archive"
  tar -xOf archive | cmp - sparse
}

write_compiler() {
  printf '#include <cstdio>\nint main() { std::puts("compiled"); }\n' >"$1/hello.cc"
  TMPDIR=$1 c++ "$1/hello.cc" -o "$1/hello"
}
check_compiler() { expect_equal "$("$1/hello")" compiled; }

# each STEP DIRECTORY
each() {
  local program
  mkdir -p "$MNT/$2"
  for program in "${PROGRAMS[@]}"; do "$1_$program" "$MNT/$2"; done
}

healthy_and_with_two_disks_gone() {
  need_command rsync git sqlite3 fio c++ setfattr setfacl
  make_dirs 6
  SHARD_SIZE=default create_pool
  mount_pool
  each write healthy
  remount_pool
  each check healthy
  expect_healthy
  rm -r "${DISKS[1]}" "${DISKS[4]}"
  each write degraded
  remount_pool
  each check healthy
  each check degraded
}

run_scenarios healthy_and_with_two_disks_gone

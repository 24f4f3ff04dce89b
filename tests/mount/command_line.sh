#!/bin/bash
# Usage errors, paths as people type them, and what the verbs print.
source "$(dirname "$0")/lib.sh"

readonly VERBS=(create mount unmount status rebuild fsck extract add remove convert codes)

long_flags() { mendfs "$1" --help | sed -n 's/^  \(-.,\)\{0,1\}\(--[a-z-]*\).*/\2/p'; }

every_verb_has_an_example_and_is_in_the_manual() {
  local verb flag
  for verb in "${VERBS[@]}"; do
    expect_exit 0 mendfs "$verb" --help
    expect_output Example: "  mendfs $verb "
    expect_exit 0 sed 's/\\-/-/g' "$ROOT/man/mendfs.1"
    expect_output ".SS $verb"
    for flag in $(long_flags "$verb"); do [[ $flag == --options ]] || expect_output "$flag"; done
  done
}

wrong_usage_has_its_exit_status() {
  make_dirs 3
  expect_exit 2 mendfs
  expect_exit 2 mendfs frobnicate
  expect_output frobnicate
  expect_exit 16 mendfs fsck
  expect_exit 16 mendfs fsck --limit fast d0
  expect_exit 8 mendfs fsck --json d0
  expect_json '.error | contains("d0")'
  expect_exit 2 mendfs status nowhere
  expect_output nowhere
  expect_exit 2 mendfs unmount "$MNT"
  expect_exit 2 mendfs create --code 2+1 --parity 1 "${DISKS[@]}"
  expect_exit 2 mendfs create --parity 0 "${DISKS[@]}"
  expect_exit 2 mendfs create --shard-size 0 "${DISKS[@]}"
  expect_empty d0
}

a_failed_mount_says_why() {
  make_dirs 3
  expect_exit 2 mendfs mount "${DISKS[@]}" "$MNT"
  expect_output d0
  create_pool
  expect_exit 2 mendfs mount -o colour "${DISKS[@]}" "$MNT"
  expect_output "'colour'"
  expect_exit 2 mendfs mount -o notify=nowhere "${DISKS[@]}" "$MNT"
  expect_output notify nowhere
  expect_exit 2 mendfs mount "${DISKS[@]}" nowhere
  expect_output nowhere
  expect_exit 2 mendfs mount "${DISKS[@]}"
  expect_output 'mount point comes last'
  expect_healthy
}

create_says_what_it_chose() {
  make_dirs 6
  expect_exit 0 mendfs create "${DISKS[@]}"
  expect_output st:k=4,m=2,alpha=8 'any 2 disks' 67% 'of what Reed-Solomon reads' warning 'mendfs mount'
}

members_may_have_awkward_paths() {
  local hostile=$'bad\xff\e[31m\nname'
  need_fuse
  mkdir 'with space' 'ünï,cödé' real "$hostile" "$hostile.new" 'mount here'
  ln -s real link
  ln -s 'mount here' shortcut
  expect_exit 0 mendfs create --shard-size 256K 'with space/' ./ünï,cödé link "$hostile"
  expect_exit 0 mendfs mount link/ 'with space:ünï,cödé' "$hostile" 'mount here/'
  echo kept >shortcut/file
  expect_exit 0 mendfs status shortcut/
  expect_output 'bad\xff\x1b[31m\x0aname' "$SCRATCH/real"
  rm -r "$hostile"
  expect_exit 0 mendfs rebuild --json 'with space' --onto "$hostile.new"
  [[ -d $hostile.new/shards ]]
  expect_exit 0 mendfs status --json link
  expect_json '.mounted and any(.disks[]; .path | endswith("x0aname.new"))'
  expect_exit 0 mendfs unmount shortcut/
  expect_exit 0 mendfs extract link --to out
  expect_equal "$(cat out/file)" kept
}

status_ends_with_the_next_command() {
  make_dirs 6
  create_pool
  mount_pool
  put_tree tree 2
  expect_exit 0 mendfs status "$MNT"
  expect_output healthy '2 more disks' 'Last scrub  never' "${DISKS[@]}"
  rm -r "${DISKS[2]}"
  eventually 10 status_is '.state == "degraded"'
  expect_exit 1 mendfs status "$MNT"
  expect_output missing '1 more disk'
  [[ $(tail -n 1 "$OUT") == "Next: mendfs rebuild $MNT --onto "* ]] || fail "$(last_output)"
  expect_exit 0 mendfs status --prometheus "$MNT"
  expect_equal "$(sed -E '/^(# (HELP|TYPE) |mendfs_\w+\{(\w+="[^"]*",?)+\} -?[0-9.]+$)/d' "$OUT")" ''
  grep -qE '^mendfs_healthy\{.*\} 0$' "$OUT"
  grep -qE '^mendfs_can_lose_disks\{.*\} 1$' "$OUT"
  grep -qE '^mendfs_disk_online\{.*/d2"\} 0$' "$OUT"
}

long_work_shows_a_bar_only_on_a_terminal() {
  need_command script
  make_dirs 3
  create_pool
  mount_pool
  put_tree tree 4
  unmount_pool
  expect_exit 0 script -qec "${MENDFS@Q} fsck --limit 4M d0" /dev/null
  expect_output 'fsck [#' '/s, ' ' left'
  expect_exit 0 mendfs fsck d0
  expect_equal "$(cat "$ERR")" ''
}

bash_completes_verbs_and_flags() {
  # shellcheck source=/dev/null
  source "$ROOT/dist/completions/mendfs.bash"
  COMP_WORDS=(mendfs re) COMP_CWORD=1
  _mendfs "$MENDFS" re mendfs
  expect_equal "${COMPREPLY[*]}" 'rebuild remove'
  COMP_WORDS=(mendfs rebuild --on) COMP_CWORD=2
  _mendfs "$MENDFS" --on rebuild
  expect_equal "${COMPREPLY[*]}" --onto
}

run_scenarios every_verb_has_an_example_and_is_in_the_manual wrong_usage_has_its_exit_status \
  a_failed_mount_says_why create_says_what_it_chose members_may_have_awkward_paths \
  status_ends_with_the_next_command long_work_shows_a_bar_only_on_a_terminal \
  bash_completes_verbs_and_flags

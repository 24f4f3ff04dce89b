#!/bin/bash
# Usage errors, paths as people type them, and what the verbs print.
source "$(dirname "$0")/lib.sh"

readonly VERBS=(create mount unmount status rebuild fsck extract add remove convert codes set snapshot upgrade key
  send receive)

long_flags() { mendfs --complete "$1" | cut -f 1; }

every_verb_has_an_example_and_is_in_the_manual() {
  local verb flag
  for verb in "${VERBS[@]}"; do
    expect_exit 0 mendfs "$verb" --help
    expect_output Example: "  mendfs $verb "
    for flag in $(long_flags "$verb"); do expect_output "$flag"; done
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

different_names_look_different_in_json() {
  local names='map(sub(".*/"; "")) | sort == ["a\\b", "x\\x5cxff", "x\\xff"]'
  mkdir 'a\b' 'x\xff' $'x\xff'
  expect_exit 0 mendfs create --json 'a\b' 'x\xff' $'x\xff'
  expect_json ".disks | $names"
  expect_exit 0 mendfs status --json 'a\b'
  expect_json "[.disks[].path] | $names"
  expect_failure mendfs create --json $'absent\xff\\xff' 'a\b'
  expect_json '.error | contains("absent\\xff\\x5cxff")'
  expect_failure mendfs add --json 'a\b' --disk $'absent\xff\\xff'
  expect_json '.error | contains("absent\\xff\\x5cxff")'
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

# Each is also a piece of CLI11's syntax, or could be taken for one.
names_are_taken_as_typed() {
  local name
  need_fuse
  mkdir a b
  for name in '[a]' '[a,b]' '[]' '[[aa]]' '{}' '%%' '++' 'a ' '"a"'; do
    mkdir "$name" d0 d1
    expect_exit 0 mendfs create --parity 1 --shard-size 256K "$name" d0 d1
    expect_exit 0 mendfs mount "$name" "$MNT"
    echo kept >"$MNT/file"
    expect_exit 0 mendfs unmount "$MNT"
    expect_exit 0 mendfs status "$name"
    expect_exit 0 mendfs fsck "$name"
    expect_exit 0 mendfs convert "$name" --code rs:k=1,m=1
    expect_exit 0 mendfs remove "$name" --disk "$name"
    expect_empty "$name"
    expect_exit 0 mendfs add d0 --disk="$name"
    [[ -d $name/shards ]]
    wipe_disk "$name"
    expect_exit 0 mendfs rebuild d0 --onto "$name"
    [[ -d $name/shards ]]
    mkdir d2
    expect_exit 0 mendfs remove d0 --disk "$name" --onto d2
    expect_exit 0 mendfs remove d0 --disk d2 --onto="$name"
    expect_exit 0 mendfs extract "$name" --to out
    expect_equal "$(cat out/file)" kept
    expect_exit 0 mendfs remove d0 --disk "$name"
    expect_exit 0 mendfs mount d0 d1 "$name"
    expect_equal "$(cat "$name/file")" kept
    expect_exit 0 mendfs unmount "$name"
    expect_exit 0 mendfs extract d0 --to "$name"
    expect_equal "$(cat "$name/file")" kept
    expect_empty a
    expect_empty b
    rm -r "$name" d0 d1 d2 out
  done
  expect_exit 2 mendfs mount -o '[ro]' a b
  expect_output "'[ro]'"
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
  expect_equal "${COMPREPLY[*]}" 'rebuild remove receive'
  COMP_WORDS=(mendfs rebuild --on) COMP_CWORD=2
  _mendfs "$MENDFS" --on rebuild
  expect_equal "${COMPREPLY[*]}" --onto
  COMP_WORDS=(mendfs umount --) COMP_CWORD=2
  _mendfs "$MENDFS" -- umount
  expect_equal "${COMPREPLY[*]}" '--help --lazy --key-file'
  expect_equal "$(long_flags '' | grep -v ^- | sort)" "$(printf '%s\n' "${VERBS[@]}" | sort)" verbs
  expect_exit 2 mendfs --complete frobnicate
}

# zsh_offers WORD...: zsh completes only on a terminal, so a stand-in prints what it would be given.
zsh_offers() {
  # shellcheck disable=SC2016
  zsh -fc '_describe() { print -l -- ${(P)2} }; words=("$@") CURRENT=$# PREFIX=$@[-1]; source $0' \
    "$ROOT/dist/completions/mendfs.zsh" "$MENDFS" "$@"
}

zsh_completes_verbs_and_flags() {
  need_command zsh
  expect_exit 0 zsh_offers re
  expect_output 'rebuild:Restore full redundancy'
  expect_exit 0 zsh_offers mount --
  expect_equal "$(cut -d : -f 1 "$OUT" | xargs)" '--help --options --foreground --key-file'
}

fish_offers() {
  ln -sf "$MENDFS" mendfs
  # shellcheck disable=SC2016
  HOME=$SCRATCH PATH=$SCRATCH:$PATH fish --no-config -c 'source $argv[1]; complete -C $argv[2]' \
    "$ROOT/dist/completions/mendfs.fish" "$1" | cut -f 1 | sort | xargs
}

fish_completes_verbs_and_flags() {
  need_command fish
  expect_equal "$(fish_offers 'mendfs re')" 'rebuild receive remove'
  expect_equal "$(fish_offers 'mendfs rebuild --on')" --onto
}

run_scenarios different_names_look_different_in_json \
  every_verb_has_an_example_and_is_in_the_manual wrong_usage_has_its_exit_status \
  a_failed_mount_says_why create_says_what_it_chose members_may_have_awkward_paths \
  names_are_taken_as_typed status_ends_with_the_next_command \
  long_work_shows_a_bar_only_on_a_terminal {bash,zsh,fish}_completes_verbs_and_flags

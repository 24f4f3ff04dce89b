# shellcheck shell=bash
# The verbs and flags come from the program, so they cannot fall out of date.

_mendfs() {
  local program=$1 word=$2 previous=$3 words
  if ((COMP_CWORD == 1)); then
    words=$("$program" --complete 2>/dev/null | cut -f 1)
  elif ((COMP_CWORD == 2)) && [[ $previous == snapshot && $word != -* ]]; then
    words='create list delete rollback diff'
  elif ((COMP_CWORD == 2)) && [[ $previous == key && $word != -* ]]; then
    words='add remove list'
  elif [[ $previous == -o || $previous == --options ]]; then
    words='ro rw remount relatime syncfs allow_other nosnapshots degraded accept_loss wait= timeout= grace= notify= key_file='
    compopt -o nospace 2>/dev/null
  elif [[ $previous =~ ^--(code|parity|disks|limit|snapshot|from|resume|shard-size)$ ]]; then
    words=''
  elif [[ $previous == --*key-file ]]; then
    compopt -o filenames 2>/dev/null
    mapfile -t COMPREPLY < <(compgen -f -- "$word")
    return
  elif [[ $word == -* ]]; then
    words=$("$program" --complete "${COMP_WORDS[1]}" 2>/dev/null | cut -f 1)
  else
    compopt -o filenames 2>/dev/null
    mapfile -t COMPREPLY < <(compgen -d -- "$word")
    return
  fi
  mapfile -t COMPREPLY < <(compgen -W "$words" -- "$word")
}

complete -F _mendfs mendfs

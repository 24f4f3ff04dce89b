# shellcheck shell=bash
# The flags come from each verb's --help, so they cannot fall out of date.

_mendfs() {
  local program=$1 word=$2 previous=$3 words
  if ((COMP_CWORD == 1)); then
    words='create mount unmount status rebuild fsck extract add remove convert codes --help --version'
  elif [[ $previous == -o || $previous == --options ]]; then
    words='ro noatime allow_other degraded accept_loss wait= timeout= grace= notify='
    compopt -o nospace 2>/dev/null
  elif [[ $previous =~ ^--(code|parity|disks|limit|shard-size)$ ]]; then
    words=''
  elif [[ $word == -* ]]; then
    words=$("$program" "${COMP_WORDS[1]}" --help 2>/dev/null |
      sed -n 's/^  \(-.,\)\{0,1\}\(--[a-z-]*\).*/\2/p')
  else
    compopt -o filenames 2>/dev/null
    mapfile -t COMPREPLY < <(compgen -d -- "$word")
    return
  fi
  mapfile -t COMPREPLY < <(compgen -W "$words" -- "$word")
}

complete -F _mendfs mendfs

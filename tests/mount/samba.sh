#!/bin/bash
# Windows' "Previous Versions", with the configuration that the guide gives.
source "$(dirname "$0")/lib.sh"

is_listening() { grep -qi "^ *[0-9]*: 0100007F:$(printf %04x "$1") 00000000:0000 0A" /proc/net/tcp; }
port_is_taken() { grep -qsi "^ *[0-9]*: [0-9a-f]*:$(printf %04x "$1") " /proc/net/tcp /proc/net/tcp6; }

# Leaves its port in PORT, and its process in SMBD.
start_samba() {
  local share kind
  # Below the ports that the kernel gives to clients.
  PORT=$((20000 + BASHPID % 10000))
  while port_is_taken "$PORT"; do PORT=$((PORT + 1)); done
  share=$(sed -n '/^ *\[pool\]$/,/```/p' "$ROOT/docs/guide.md" | sed "\$d; s|/srv/pool|$MNT|")
  mkdir samba
  {
    cat <<END
[global]
server role = standalone server
interfaces = 127.0.0.1
bind interfaces only = yes
smb ports = $PORT
disable netbios = yes
load printers = no
disable spoolss = yes
map to guest = bad user
guest ok = yes
guest account = nobody
log file = $SCRATCH/samba/log
END
    for kind in 'lock directory' 'state directory' 'cache directory' 'pid directory' 'private dir' \
      'ncalrpc dir'; do
      echo "$kind = $SCRATCH/samba/${kind%% *}"
    done
    echo "$share"
    sed "s|\[pool\]|[folder]|; s|^ *path = .*|&/folder|" <<<"$share"
  } >smb.conf
  mkdir samba/{lock,state,cache,pid,private}
  # It signals its whole process group when it ends.
  setsid smbd --foreground --no-process-group --configfile smb.conf --log-basename "$SCRATCH/samba" \
    </dev/null >>"$LOG" 2>&1 &
  SMBD=$!
  eventually 60 is_listening "$PORT"
}

# smb SHARE COMMANDS
smb() {
  expect_exit 0 smbclient --configfile smb.conf --no-pass --user guest% --port "$PORT" \
    "//127.0.0.1/$1" --command "$2"
}

is_unused() { mendfs unmount "$MNT" >/dev/null 2>&1; }

previous_versions() {
  local word names=()
  PATH+=:/usr/sbin
  need_root
  need_command smbd smbclient
  [[ -e $(smbd -b | sed -n 's/^ *MODULESDIR: //p')/vfs/shadow_copy2.so ]] || skip "needs Samba's shadow_copy2"
  as_nobody test -x "$SCRATCH" || skip "needs a TMPDIR that other users can reach"
  make_dirs 3
  create_pool
  mount_pool -o allow_other
  mkdir -m 755 "$MNT/folder"
  start_samba
  for word in first second; do
    install -m 644 <(echo "$word") "$MNT/folder/letter"
    expect_exit 0 mendfs snapshot create --json "$MNT"
    names+=("$(json .snapshot.name)")
  done
  expect_exit 0 mendfs snapshot create "$MNT" by-hand
  install -m 644 <(echo third) "$MNT/folder/letter"

  smb pool 'allinfo folder/letter'
  expect_output "${names[@]}"
  smb pool "get ${names[0]}/folder/letter old; get folder/letter live"
  smb folder 'allinfo letter'
  expect_output "${names[@]}"
  rm "$MNT/folder/letter"
  smb folder "get ${names[1]}/letter deleted"
  expect_equal "$(cat old deleted live)" $'first\nsecond\nthird'

  kill "$SMBD"
  wait "$SMBD" || true
  eventually 30 is_unused
  await_daemon
}

run_scenarios previous_versions

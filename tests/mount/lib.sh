# shellcheck shell=bash
# What every mount test starts with:
#
#   #!/bin/bash
#   source "$(dirname "$0")/lib.sh"
#
#   survives_a_loss() {
#     make_dirs 6                    # or: make_loop_disks 6 64M
#     create_pool                    # 4+2 with small stripes; takes the options of `create`
#     mount_pool                     # on $MNT; takes the options of `mount`
#     fill_tree "$SCRATCH/tree" && cp -a "$SCRATCH/tree" "$MNT/"
#     rm -r "${DISKS[0]}"
#     expect_same_tree "$SCRATCH/tree" "$MNT/tree"
#     expect_exit 1 mendfs status --json "$MNT"
#     expect_json '.state == "degraded"'
#   }
#   run_scenarios survives_a_loss
#
# Any failing command fails the test. Each scenario runs in a fresh $SCRATCH, its working directory,
# which is unmounted and deleted on any exit. A test may also be a plain script without scenarios.
#
#   MENDFS=PATH      the program under test (default: build/tools/mendfs)
#   MENDFS_FULL=1    full sizes
#   MENDFS_ONLY=RE   only the scenarios that match
#   MENDFS_SEED=N    repeats a run's random choices
#   MENDFS_KEEP=1    leaves the scratch folder of a failure, mounts included
#
# tests/run gives a test 300 seconds, or what a line "# timeout: SECONDS" in it says. It runs tests
# side by side, except those with a line "# exclusive: REASON".

set -Eeuo pipefail
shopt -s inherit_errexit
export LC_ALL=C.UTF-8

ROOT=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
MENDFS=$(realpath -m "${MENDFS:-$ROOT/build/tools/mendfs}")
SEED=${MENDFS_SEED:-$RANDOM}
readonly SKIPPED=77 KIB=1024 MIB=$((1024 * 1024))
export MENDFS ROOT KIB MIB

source "$ROOT/tests/support/devices.sh"
source "$ROOT/tests/support/assertions.sh"
source "$ROOT/tests/support/pools.sh"

# Needs. An unmet one skips the scenario, or outside of one the test.

skip() {
  echo "SKIP: ${SCENARIO:+$SCENARIO: }$*"
  exit "$SKIPPED"
}

need_root() { ((EUID == 0)) || skip "needs root"; }
need_fuse() { [[ -r /dev/fuse && -w /dev/fuse ]] || skip "needs access to /dev/fuse"; }
need_throttle() { throttle_group "$SCRATCH" >/dev/null || skip "needs an I/O control group"; }

need_command() {
  local name
  for name; do command -v "$name" >/dev/null || skip "needs the program $name"; done
}

need_loop() {
  need_root
  losetup --find >/dev/null 2>&1 || skip "needs loop devices"
}

need_filesystem() {
  grep -qw "$1" /proc/filesystems || modprobe "$1" 2>/dev/null || skip "the kernel lacks $1"
}

# Starts the test again in a mount namespace of its own. For its first lines, not for a scenario.
use_private_mounts() {
  if [[ ${MENDFS_PRIVATE:-} != "$$" ]]; then
    need_root
    unshare --mount true || skip "needs mount namespaces"
    cd "$OLDPWD" && rm -r "$SCRATCH"
    MENDFS_PRIVATE=$$ MENDFS_SEED=$SEED exec unshare --mount bash "$0"
  fi
}

is_full() { [[ ${MENDFS_FULL:-0} == 1 ]]; }

# sized QUICK FULL: prints one of the two.
sized() { if is_full; then echo "$2"; else echo "$1"; fi; }

# as_nobody COMMAND...: runs it as another user, who can reach $SCRATCH but perhaps not $MENDFS.
as_nobody() { setpriv --reuid 65534 --regid 65534 --clear-groups "$@"; }

# The scratch folder.

enter_scratch() {
  SCRATCH=$(realpath "$(mktemp -d "${TMPDIR:-/tmp}/mendfs-test.XXXXXX")")
  trap leave_scratch EXIT
  trap 'exit 143' TERM HUP PIPE
  trap 'exit 130' INT
  trap 'report_error "$?"' ERR
  chmod 755 "$SCRATCH"
  cd "$SCRATCH"
  MNT=$SCRATCH/mnt OUT=$SCRATCH/stdout ERR=$SCRATCH/stderr LOG=$SCRATCH/daemon.log
  DISKS=() DAEMON='' RANDOM=$SEED
  mkdir "$MNT"
  # A daemon has no standard error, and a report must fail the test whatever exit status it expects.
  export ASAN_OPTIONS=log_path=$SCRATCH/sanitizer TSAN_OPTIONS=log_path=$SCRATCH/sanitizer
  export UBSAN_OPTIONS=log_path=$SCRATCH/sanitizer:print_stacktrace=1:halt_on_error=1
}

leave_scratch() {
  local status=$? children
  trap '' TERM HUP INT PIPE ERR
  set +e
  cd /
  if cat "$SCRATCH"/sanitizer.* 2>/dev/null; then status=1; fi
  if ((status != 0 && status != SKIPPED)); then
    echo "FAILED: ${SCENARIO:-$0} (MENDFS_SEED=$SEED)"
    [[ ! -s $LOG ]] || tail -n 30 "$LOG" | sed 's/^/  daemon: /'
    [[ ${MENDFS_KEEP:-0} != 1 ]] || { echo "kept $SCRATCH" && exit "$status"; }
  fi
  unstick "$SCRATCH"
  mapfile -t children < <(jobs -pr)
  ((${#children[@]} == 0)) || { kill -KILL "${children[@]}" && wait; } 2>/dev/null
  [[ ! -e $SCRATCH/litter ]] || xargs rm -f <"$SCRATCH/litter"
  remove_scratch "$SCRATCH"
  exit "$status"
}

# run_scenarios FUNCTION...: runs them all, even after a failure, and ends the test.
run_scenarios() {
  local SCENARIO status start passed=0 failed=0
  trap - ERR
  for SCENARIO; do
    [[ $SCENARIO =~ ${MENDFS_ONLY:-.} ]] || continue
    start=$SECONDS
    # Not `|| status=$?`, which would switch errexit off inside the scenario.
    set +e
    (
      set -e
      enter_scratch
      "$SCENARIO"
      # The daemon's exit status, and its leak check, belong to the scenario.
      [[ -z $DAEMON ]] || unmount_pool
    )
    status=$?
    set -e
    case $status in
      0) passed=$((passed + 1)) && echo "ok: $SCENARIO ($((SECONDS - start)) s)" ;;
      "$SKIPPED") ;;
      *) failed=$((failed + 1)) ;;
    esac
  done
  SCENARIO="$failed of $((passed + failed)) scenarios"
  ((failed == 0)) || exit 1
  ((passed > 0)) || exit "$SKIPPED"
}

[[ -x $MENDFS ]] || fail "$MENDFS is not built: run tests/run, or set MENDFS"
enter_scratch

# shellcheck shell=bash
# Taking measurements and printing their medians, for the sections of bench/run.

RESULTS=$SCRATCH/results
mkdir "$RESULTS"
export SHARD_SIZE=default

is_selected() { [[ ${SELECTED[$SECTION]} == *" $1 "* ]]; }

calculate() { awk "BEGIN { printf \"%.6f\", $1 }"; }

# scaled NUMBER [MINIMUM]
scaled() { awk "BEGIN { n = int($1 * $FACTOR); print (n > ${2:-1} ? n : ${2:-1}) }"; }

# isolated COMMAND...: runs it in a scratch folder of its own. A skip or failure is noted for the
# report, and the other measurements go on.
isolated() {
  local status
  set +e
  (
    set -e
    enter_scratch
    "$@"
    [[ -z $DAEMON ]] || unmount_pool
  ) | tee "$RESULTS/output"
  status=${PIPESTATUS[0]}
  set -e
  case $status in
    0) ;;
    "$SKIPPED") sed -n "s/^SKIP: /Skipped \`$*\`: /p" "$RESULTS/output" >>"$RESULTS/gaps" ;;
    *) echo "Failed: \`$*\`" | tee -a "$RESULTS/failed" >>"$RESULTS/gaps" ;;
  esac
}

# if_selected WORKLOAD COMMAND...
if_selected() { if is_selected "$1"; then isolated "${@:2}"; fi; }

# record KEY COMMAND...: the number that it prints is one measurement.
record() {
  local value
  value=$("${@:2}")
  echo "$value" >>"$RESULTS/$SECTION.$1"
  printf '  %-34s %12.2f\n' "$1" "$value"
}

drop_caches() {
  sync
  echo 3 >/proc/sys/vm/drop_caches
}

# seconds COMMAND...
seconds() {
  local start=$EPOCHREALTIME
  "$@" >&2
  calculate "$EPOCHREALTIME - $start"
}

# rate AMOUNT COMMAND...: per second.
rate() {
  local elapsed
  elapsed=$(seconds "${@:2}")
  calculate "$1 / $elapsed"
}

# run_fio FILTER FILE OPTION...: one synchronous thread. A writer's time includes its last fsync.
run_fio() {
  fio --name=bench --filename="$MNT/$2" --ioengine=psync --fallocate=none --end_fsync=1 \
    --randseed="$RANDOM" --output-format=json --output=fio.json "${@:3}" >&2
  jq ".jobs[0] | $1" fio.json
}

# These take a file and its size in MiB, and print MB or operations a second.
write_in_sequence() { run_fio '.write.bw_bytes / 1e6' "$1" --rw=write --bs=1M --size="$2M"; }
read_in_sequence() { run_fio '.read.bw_bytes / 1e6' "$1" --rw=read --bs=1M --size="$2M"; }
read_at_random() {
  run_fio .read.iops "$1" --rw=randread --bs=4k --size="$2M" --number_ios="$(scaled 30000)"
}
write_at_random() {
  run_fio .write.iops "$1" --rw=randwrite --bs=4k --size="$2M" --number_ios="$(scaled 50000)"
}

remount_cold() {
  unmount_pool
  drop_caches
  mount_pool
}

# The report.

# median KEY: prints nothing if it was not measured.
median() {
  [[ -e $RESULTS/$SECTION.$1 ]] || return 0
  sort -g "$RESULTS/$SECTION.$1" |
    awk '{ v[NR] = $1 } END { printf "%.6f", (v[int((NR + 1) / 2)] + v[int(NR / 2) + 1]) / 2 }'
}

# figure KEY: its median, with about three digits.
figure() {
  awk -v x="$(median "$1")" 'BEGIN {
    if (x == "") print "-"; else printf (x >= 100 ? "%.0f" : x >= 10 ? "%.1f" : "%.2f"), x }'
}

# quotient KEY KEY-OR-NUMBER: of medians.
quotient() {
  local top bottom=$2
  top=$(median "$1")
  [[ $bottom =~ ^[0-9.]+$ ]] || bottom=$(median "$2")
  if [[ $top && $bottom ]]; then calculate "$top / $bottom"; fi
}

# judge VALUE RELATION GOAL: the value, and whether it meets the goal.
judge() {
  [[ $1 ]] || { echo - && return; }
  awk "BEGIN { printf ($1 >= 100 ? \"%.0f\" : \"%.2f\") \" (%s $2 $3)\", $1, \
    ($1 $2 $3 ? \"meets\" : \"**misses**\") }"
}

# row CELL...: left out if nothing in it was measured.
row() {
  [[ ${*:2} == *[!-\ ]* ]] || return 0
  printf '| %s ' "$@"
  echo '|'
}

# table TITLE COLUMN...
table() {
  printf '\n### %s\n\n' "$1"
  row "${@:2}"
  printf '|---%.0s' "${@:2}"
  echo '|'
}

report_gaps() {
  [[ -e $RESULTS/gaps ]] || return 0
  echo
  sort -u "$RESULTS/gaps" | sed 's/^/- /'
  rm "$RESULTS/gaps"
}

describe_machine() {
  echo "$(sed -n 's/^model name\s*: //p;T;q' /proc/cpuinfo), $(nproc) cores," \
    "$(awk '/^MemTotal/ { printf "%.0f", $2 / 1048576 }' /proc/meminfo) GiB, Linux $(uname -r)," \
    "members on $(findmnt --noheadings --first-only --output FSTYPE --target "$SCRATCH")." \
    "Medians of $RUNS, size factor $FACTOR."
}

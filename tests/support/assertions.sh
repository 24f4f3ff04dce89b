# shellcheck shell=bash
# Assertions for tests/mount/lib.sh. Each ends the scenario when it does not hold.

print_call_stack() {
  local frame
  for ((frame = 2; frame < ${#FUNCNAME[@]}; frame++)); do
    echo "  at ${BASH_SOURCE[frame]##*/}:${BASH_LINENO[frame - 1]} in ${FUNCNAME[frame]}"
  done
}

fail() {
  echo "FAIL: $*"
  print_call_stack
  exit 1
} >&2

report_error() {
  [[ $- == *e* && $1 != "$SKIPPED" ]] || return 0
  echo "FAIL: exit status $1 from: $BASH_COMMAND"
  print_call_stack
} >&2

last_output() { tail -q -n 25 "$OUT" "$ERR" | cut -c 1-2000 | sed 's/^/  | /'; }

# capture COMMAND...: leaves its output in the files $OUT and $ERR, and its exit status in $STATUS.
capture() {
  STATUS=0
  "$@" >"$OUT" 2>"$ERR" || STATUS=$?
}

# expect_exit STATUS COMMAND...: captures it.
expect_exit() {
  capture "${@:2}"
  ((STATUS == $1)) || fail "exit status $STATUS, not $1, from: ${*:2}"$'\n'"$(last_output)"
}

# expect_failure COMMAND...: captures it. A crash or a time-out does not count.
expect_failure() {
  capture "$@"
  ((STATUS > 0 && STATUS < 124)) || fail "exit status $STATUS from: $*"$'\n'"$(last_output)"
}

# expect_output TEXT...: the captured command printed each, on either stream.
expect_output() {
  local text
  for text; do
    grep -qF -- "$text" "$OUT" "$ERR" || fail "no '$text' in:"$'\n'"$(last_output)"
  done
}

# json [JQ OPTION]... FILTER: a value from the captured standard output.
json() { jq --raw-output "$@" <"$OUT"; }

# expect_json [JQ OPTION]... FILTER: the captured output is one object, for which FILTER is true.
expect_json() {
  [[ $(json "${@:1:$#-1}" "objects | ${*: -1}") == true ]] || fail "not true: $*"$'\n'"$(last_output)"
}

# expect_equal ACTUAL EXPECTED [WHAT]
expect_equal() { [[ $1 == "$2" ]] || fail "${3:-value}: '$1', expected '$2'"; }

# expect_at_most ACTUAL LIMIT WHAT, and its opposite. They take decimals, and log the figure.
expect_at_most() { expect_bound "$1" '<=' "$2" "$3"; }
expect_at_least() { expect_bound "$1" '>=' "$2" "$3"; }
expect_bound() {
  awk "BEGIN { exit !($1 $2 $3) }" || fail "$4: $1, expected $2 $3"
  echo "  $4: $1 ($2 $3)"
}

ratio() { awk "BEGIN { printf \"%.4f\", $1 / $2 }"; }

# eventually SECONDS COMMAND...: polls until it succeeds.
eventually() {
  local deadline=$((SECONDS + $1)) pause=2
  until "${@:2}"; do
    ((SECONDS <= deadline)) || fail "still false after $1 s: ${*:2}"
    sleep "${pause}e-2"
    pause=$((pause < 30 ? pause + 2 : pause))
  done
}

# describe_tree DIR: names, types, modes, owners, times and link targets.
describe_tree() {
  find "$1" -mindepth 1 \( -type d -printf '%P %y %m %U:%G\n' \) -o \
    -printf '%P %y %m %U:%G %s %T@ %l\n' | sort
}

# expect_same_tree EXPECTED ACTUAL: as after `cp -a`.
expect_same_tree() {
  expect_exit 0 diff --recursive --brief --no-dereference "$1" "$2"
  expect_exit 0 diff <(describe_tree "$1") <(describe_tree "$2")
}

# fingerprint DIR...: changes with any write below them.
fingerprint() { find "$@" -printf '%p %i %s %T@ %C@\n' | sort; }

# expect_unchanged FINGERPRINT DIR...
expect_unchanged() { expect_exit 0 diff <(echo "$1") <(fingerprint "${@:2}"); }

# expect_empty DIR
expect_empty() { expect_equal "$(find "$1" -mindepth 1 ! -name lost+found)" '' "contents of $1"; }

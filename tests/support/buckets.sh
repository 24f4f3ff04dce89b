# shellcheck shell=bash
# S3 servers on 127.0.0.1 for tests/mount/lib.sh: SeaweedFS, behind bench/bucket_proxy.cc. Each
# has the bucket "bkt". They end with the scratch folder in which they were started.

PROXY=$(dirname "$MENDFS")/../bench/bucket_proxy
readonly S3_KEY=test-key-id S3_SECRET=test/secret+key

# Takes `weed` from the PATH, or installs it beside the builds.
need_engine() {
  local prefix=$ROOT/build-engine
  [[ -x $PROXY ]] || skip "needs a build with S3, and its bench/bucket_proxy"
  need_command curl
  WEED=$(command -v weed) && return
  WEED=$prefix/bin/weed
  [[ ! -e $prefix/.installed ]] || return 0
  command -v micromamba >/dev/null || skip "needs SeaweedFS's weed, or micromamba to install it"
  # shellcheck disable=SC2016
  flock "$ROOT/tests/support" bash -c '[[ -e $1/.installed ]] || { rm -rf "$1" &&
    micromamba create --quiet --yes --prefix "$1" -c conda-forge seaweedfs && touch "$1/.installed"; }' \
    - "$prefix" || skip "SeaweedFS could not be installed from conda-forge"
}

# s3 ENGINE PATH [CURL OPTION]...: a request that passes no proxy.
s3() {
  curl --silent --show-error --fail --fail-early --noproxy '*' --max-time 60 --aws-sigv4 aws:amz:us-east-1:s3 \
    --user "$S3_KEY:$S3_SECRET" -H 'x-amz-content-sha256: UNSIGNED-PAYLOAD' "${@:3}" \
    "http://127.0.0.1:$(<"$1/port")/$2"
}

# The first of ten ports in a row that nobody listens on, below those that the kernel hands out.
unused_ports() {
  local first port
  while :; do
    first=$((10000 + SRANDOM % 2000 * 10))
    ! grep -qsx "$first" "$SCRATCH"/*/port || continue # That engine may not be listening yet.
    for ((port = first; port < first + 10; port++)); do
      ! grep -qs ":$(printf %04X "$port") " /proc/net/tcp{,6} || continue 2
    done
    echo "$first" && return
  done
}

# launch_engine FOLDER: also again, with what it has stored. With FOLDER/cert.pem and key.pem, the port
# after its own speaks TLS.
launch_engine() {
  local port tls=()
  mkdir -p "$1/data"
  [[ -e $1/port ]] || unused_ports >"$1/port"
  port=$(<"$1/port")
  jq -n --arg key "$S3_KEY" --arg secret "$S3_SECRET" '{identities: [{name: "test", actions: ["Admin"],
    credentials: [{accessKey: $key, secretKey: $secret}]}]}' >"$1/users.json"
  [[ ! -e $1/cert.pem ]] || tls=(-s3.port.https=$((port + 1)) -s3.cert.file=cert.pem -s3.key.file=key.pem)
  env -C "$1" TMPDIR="$1" GOMAXPROCS=1 GOGC=300 WEED_MASTER_VOLUME_GROWTH_COPY_1=1 \
    "$WEED" server -dir=data -ip=127.0.0.1 -ip.bind=127.0.0.1 \
    -master.telemetry=false -master.electionTimeout=200ms -master.heartbeatInterval=50ms \
    -s3 -s3.config=users.json -s3.port.iceberg=0 "${tls[@]}" \
    -s3.port="$port" -s3.port.grpc=$((port + 2)) -master.port=$((port + 3)) \
    -master.port.grpc=$((port + 4)) -volume.port=$((port + 5)) -volume.port.grpc=$((port + 6)) \
    -filer.port=$((port + 7)) -filer.port.grpc=$((port + 8)) -volume.max=16 -volume.minFreeSpace=0 \
    -master.volumeSizeLimitMB="${VOLUME_MIB:-512}" -filer.localSocket=filer.sock \
    -s3.localSocket=s3.sock >>"$1/log" 2>&1 &
  echo $! >"$1/pid"
  # It makes these whatever it is told, and cannot remove them when it is killed.
  printf '/tmp/seaweedfs-%s-grpc-%s.sock\n' s3 $((port + 2)) master $((port + 4)) \
    volume $((port + 6)) filer $((port + 8)) >>"$SCRATCH/litter"
}

# start_engine FOLDER...: side by side. Each answers after 4 seconds, but from the moment that it has a
# volume until it is 17 seconds old, SeaweedFS 4.18 holds up all writes. No option shortens that.
start_engine() {
  local folder
  for folder; do launch_engine "$folder"; done
  # The first write makes the volume, and the second waits.
  for folder in "$@" "$@"; do eventually 240 engine_is_up "$folder"; done
}

engine_is_up() {
  s3 "$1" bkt -X PUT &>/dev/null || (($? == 22)) || return # It may exist.
  s3 "$1" bkt/ready -X PUT -d "$(printf %4096s '')" &>/dev/null && s3 "$1" bkt/ready &>/dev/null
}

kill_engine() { { kill -KILL "$(<"$1/pid")" && wait "$(<"$1/pid")"; } 2>/dev/null || true; }

# No setting of the user's may lead a test to another host.
forget_aws_settings() {
  unset "${!AWS_@}"
  export AWS_CONFIG_FILE=$SCRATCH/aws-config AWS_SHARED_CREDENTIALS_FILE=$SCRATCH/aws-credentials
  AWS_ENDPOINT_URL=http://127.0.0.1:$(<"$1/port")
  export AWS_ENDPOINT_URL
}

# add_profile NAME URL
add_profile() {
  printf '[profile %s]\nendpoint_url = %s\n' "$1" "$2" >>"$AWS_CONFIG_FILE"
  printf '[%s]\naws_access_key_id = %s\naws_secret_access_key = %s\n' "$1" "$S3_KEY" "$S3_SECRET" \
    >>"$AWS_SHARED_CREDENTIALS_FILE"
}

# make_buckets ENGINE...: adds a member on each to BUCKETS, with a proxy and a profile named p0, p1 and
# so on.
make_buckets() {
  local engine name
  [[ ${AWS_CONFIG_FILE-} == "$SCRATCH"/* ]] || { forget_aws_settings "$1" && BUCKETS=(); }
  for engine; do
    name=p${#BUCKETS[@]}
    mkdir "$SCRATCH/$name"
    touch "$SCRATCH/$name/requests"
    "$PROXY" "$(<"$engine/port")" "$SCRATCH/$name" &
    eventually 120 test -s "$SCRATCH/$name/port"
    add_profile "$name" "http://127.0.0.1:$(<"$SCRATCH/$name/port")"
    BUCKETS+=("s3://$name@bkt/${SCRATCH##*.}/$name")
  done
}

# set_faults 'WORD...' [PROFILE]...: by default of all. The proxy's source has the words.
set_faults() {
  local folder folders=("${@:2}")
  (($# > 1)) || folders=("$SCRATCH"/p[0-9]*)
  for folder in "${folders[@]}"; do
    echo "$1" >"$folder/faults.new"
    mv "$folder/faults"{.new,}
  done
}

# count_requests [PATTERN]: that the proxies have seen.
count_requests() { cat "$SCRATCH"/p[0-9]*/requests | grep -cE -- "${1:-.}" || true; }

# bytes_on_wire up|down: through all proxies, headers included.
bytes_on_wire() {
  local port
  for port in "$SCRATCH"/p[0-9]*/port; do
    curl --silent --fail --noproxy '*' "http://127.0.0.1:$(<"$port")/_bytes"
  done | awk -v way="$1" '{ sum += way == "up" ? $1 : $2 } END { printf "%.0f\n", sum }'
}

# bucket_pool SSDS [OPTION]...: creates a pool of BUCKETS, with new directories in DISKS as its SSDs.
bucket_pool() {
  local dir options=()
  make_dirs "$1"
  for dir in "${DISKS[@]}"; do options+=(--ssd "$dir"); done
  [[ ${SHARD_SIZE-} == default ]] || options+=(--shard-size "${SHARD_SIZE:-256K}")
  expect_exit 0 mendfs create "${options[@]}" "${@:2}" "${BUCKETS[@]}"
}

# object_names ENGINE MEMBER: up to a thousand keys.
object_names() {
  local prefix=${2#*@bkt/}
  s3 "$1" "bkt?list-type=2&prefix=${prefix//\//%2F}%2F" | { grep -oP '<Key>\K[^<]*' || true; }
}

# empty_bucket ENGINE MEMBER
empty_bucket() {
  local keys
  keys=$(object_names "$@" | paste -sd,)
  s3 "$1" "bkt/{$keys}" -X DELETE
}

# run_in_lanes 'FUNCTION...'...: like run_scenarios, but the lists run side by side. That is for scenarios
# which mostly wait, for a server or for a lease.
run_in_lanes() {
  local lane names lanes=() status verdict=$SKIPPED
  for lane; do
    read -rd '' -a names <<<"$lane" || true
    run_scenarios "${names[@]}" &
    lanes+=($!)
  done
  for lane in "${lanes[@]}"; do
    status=0
    wait "$lane" 2>/dev/null || status=$?
    ((status == SKIPPED || verdict == 1)) || verdict=$((status != 0))
  done
  ((verdict == 0)) || exit "$verdict"
}

# shellcheck shell=bash
# A 4+2 pool of six buckets on two SeaweedFS servers of this machine, each bucket behind a proxy that
# counts bytes and can delay each request.

source "$ROOT/tests/support/buckets.sh"

# buckets_mount [OPTION]...
buckets_mount() {
  need_engine
  VOLUME_MIB=4096 start_engine "$SCRATCH"/{first,second}
  make_buckets "$SCRATCH"/{first,second}{,,}
  bucket_pool 3 "$@"
  mount_pool
  MEBIBYTES=$(scaled 1024 256)
}

# In turns, so that a machine whose speed drifts treats both alike.
buckets_delay() {
  local delay
  buckets_mount --parity 2
  for delay in 0 30 30 0; do
    set_faults "delay=$delay"
    record "write.$delay" write_in_sequence file "$MEBIBYTES"
    remount_pool
    record "read.$delay" read_in_sequence file "$MEBIBYTES"
    rm "$MNT/file"
    remount_pool
  done
}

# buckets_rebuild KEY OPTION...
buckets_rebuild() {
  local bytes requests
  buckets_mount "${@:2}"
  write_in_sequence file "$MEBIBYTES" >/dev/null
  unmount_pool
  empty_bucket "$SCRATCH/first" "${BUCKETS[0]}"
  bytes=$(bytes_on_wire down) requests=$(count_requests '^GET .*/shards/')
  expect_exit 0 mendfs rebuild --json "${DISKS[0]}" --onto "${BUCKETS[0]}"
  bytes=$(($(bytes_on_wire down) - bytes)) requests=$(($(count_requests '^GET .*/shards/') - requests))
  record "wire.$1" calculate "$bytes / $(json .bytes_rebuilt)"
  record "excess.$1" calculate "$bytes / $(json .bytes_read)"
  record "requests.$1" calculate "$requests / $(json .stripes)"
}

buckets_idle() {
  local requests
  buckets_mount --parity 2
  random_file "$MNT/file" 8M
  sleep 30
  requests=$(count_requests)
  sleep 360
  record idle calculate "($(count_requests) - $requests) / 6"
}

measure_buckets() {
  if_selected delay buckets_delay
  if_selected rebuild buckets_rebuild default --parity 2
  [[ " $PEERS " != *' rs '* ]] || if_selected rebuild buckets_rebuild rs --code rs:k=4,m=2
  if_selected idle buckets_idle
}

report_buckets() {
  local key
  table 'Buckets, MB/s' '' 'No delay' '30 ms' Ratio
  for key in write read; do
    row "$key" "$(figure "$key.0")" "$(figure "$key.30")" "$(judge "$(quotient "$key.30" "$key.0")" '>=' 0.7)"
  done
  table 'Rebuilding a bucket' Code 'Bytes on the wire for each rebuilt' "Over the plan's" 'GETs for each stripe'
  for key in default rs; do
    row "$key" "$(figure "wire.$key")" "$(judge "$(median "excess.$key")" '<=' 1.05)" "$(figure "requests.$key")"
  done
  table 'Idle buckets' '' 'Requests a minute'
  row pool "$(judge "$(median idle)" '<=' 1)"
}

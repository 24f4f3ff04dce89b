#!/bin/bash
# Pools on S3 servers: every verb, faults on the way, a server that dies, and a new machine.
# timeout: 900
source "$(dirname "$0")/lib.sh"
source "$ROOT/tests/support/buckets.sh"
need_fuse
need_engine
ENGINE=$SCRATCH/engine SECOND=$SCRATCH/second
mkdir "$ENGINE"
if command -v openssl >/dev/null; then
  openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test -days 2 \
    -addext subjectAltName=IP:127.0.0.1 -keyout "$ENGINE/key.pem" -out "$ENGINE/cert.pem" 2>/dev/null
fi
start_engine "$ENGINE" "$SECOND"

# three_buckets [OPTION]...: a mounted 2+1 pool with two SSDs, which holds the tree "a".
three_buckets() {
  make_buckets "$ENGINE"{,,}
  bucket_pool 2 --parity 1 "$@"
  mount_pool "${KEY[@]}"
  put_tree a 2
}
KEY=()

# A bucket is looked for again after a pause that grows with its absence.
await_return() { eventually 240 status_is '.state == "healthy"'; }

# bucket_is INDEX STATE
bucket_is() { status_is --arg path "${BUCKETS[$1]}" "any(.disks[]; .path == \$path and .state == \"$2\")"; }

every_verb_works_on_buckets_beside_disks() {
  make_buckets "$ENGINE"{,,,}
  # Signatures cover the encoded path and query.
  BUCKETS[1]+='/a b+c%2F&d=é?#~*'
  make_dirs 4
  expect_exit 0 mendfs create --code 2+1 --shard-size 256K "${DISKS[@]:0:2}" "${BUCKETS[1]}//"
  expect_output 'The pool is not encrypted'
  mount_members "${BUCKETS[1]}:${DISKS[0]}:${DISKS[1]}"
  expect_equal "$(findmnt --noheadings --output SOURCE "$MNT")" "${BUCKETS[1]}:${DISKS[0]}:${DISKS[1]}"
  put_tree a 2
  expect_exit 0 mendfs status "${BUCKETS[1]}"
  expect_output "$MNT" REQUESTS
  expect_exit 0 mendfs status --prometheus "$MNT"
  expect_output mendfs_bucket_requests_total mendfs_bucket_sent_bytes_total

  expect_exit 0 mendfs add "$MNT" --disk "${BUCKETS[0]}"
  expect_output 'The pool is not encrypted'
  expect_exit 0 mendfs add "$MNT" --disk "${BUCKETS[3]}" --spare
  expect_exit 0 mendfs remove "$MNT" --disk "${BUCKETS[3]}"
  expect_equal "$(object_names "$ENGINE" "${BUCKETS[3]}")" '' "objects of a removed member"
  expect_failure mendfs add "$MNT" --disk "${BUCKETS[3]}" --ssd
  expect_output 'a bucket holds no replica'
  expect_failure mendfs remove "$MNT" --disk "${DISKS[0]}"
  expect_output 'too few local members'
  expect_failure mendfs convert "$MNT" --code 2+2
  expect_output 'too few local members'
  expect_exit 0 mendfs snapshot create "$MNT" first
  unmount_pool
  expect_exit 0 mendfs send "${BUCKETS[0]}" first

  expect_exit 0 mendfs add "${BUCKETS[0]}" --disk "${DISKS[2]}" --ssd
  expect_exit 0 mendfs convert "${BUCKETS[0]}" --code 2+2
  expect_exit 0 mendfs remove "${BUCKETS[0]}" --disk "${BUCKETS[1]}" --onto "${BUCKETS[2]}"
  expect_exit 0 mendfs set "${BUCKETS[0]}" compress=lz4
  expect_exit 0 mendfs upgrade "${BUCKETS[0]}"
  expect_exit 0 mendfs extract "${BUCKETS[0]}" --to out
  expect_same_tree expected/a out/a
  expect_healthy

  # The replicas stay local, however few are left.
  rm -r "${DISKS[0]}"
  mount_members "${BUCKETS[0]}"
  expect_contents
  unmount_pool
  expect_equal "$(count_requests '^PUT .*/meta')" 0 "replicas in buckets"
}

create_names_what_is_wrong() {
  make_buckets "$ENGINE"{,,}
  make_dirs 2
  local ssds=(--ssd "${DISKS[0]}" --ssd "${DISKS[1]}")
  expect_failure mendfs create --ssd "${DISKS[0]}" "${BUCKETS[@]}"
  expect_output 'too few local members' 'Give 1 more with --ssd'
  expect_failure mendfs create "${ssds[@]}" "${BUCKETS[@]:1}" s3://p0@absent/x
  expect_output 'no such bucket'
  expect_failure mendfs create "${ssds[@]}" "${BUCKETS[@]:1}" s3://nobody@bkt/x
  expect_output '[profile nobody]'
  expect_failure mendfs create "${ssds[@]}" "${BUCKETS[@]:1}" "${BUCKETS[1]}/inner"
  expect_output 'is nested in'
  expect_failure mendfs create "${ssds[@]}" "${BUCKETS[@]:1}" s3://p0@bkt
  expect_output 'it is not empty'
  expect_failure mendfs create "${ssds[@]}" "${BUCKETS[@]:1}" s3://id:hunter2@bkt/x
  ! grep hunter2 "$OUT" "$ERR" || fail "a secret is repeated"
  AWS_ACCESS_KEY_ID=$S3_KEY AWS_SECRET_ACCESS_KEY=wrong \
    expect_failure mendfs create "${ssds[@]}" "${BUCKETS[@]:1}" s3://bkt/unused
  expect_output '403 SignatureDoesNotMatch'
  set_faults portal=1 p0
  expect_failure mendfs create "${ssds[@]}" "${BUCKETS[@]}"
  expect_output 'not that of an S3 server'
  expect_equal "$(count_requests '^(PUT|DELETE)')" 0 "changes"
  expect_exit 0 mendfs create "${ssds[@]}" "${BUCKETS[1]}"/{a,b} "${BUCKETS[2]}"
  expect_output 'are on one endpoint, and will fail together'
}

tls_is_verified() {
  [[ -e $ENGINE/cert.pem ]] || skip "needs the program openssl"
  make_buckets "$ENGINE"
  make_dirs 2
  add_profile tls "https://127.0.0.1:$(($(<"$ENGINE/port") + 1))"
  expect_failure mendfs create "${DISKS[@]}" "${BUCKETS[0]/p0@/tls@}"
  expect_output certificate
  # A proxy variable is ignored: this one would see the request.
  https_proxy=http://127.0.0.1:$(<p0/port) AWS_CA_BUNDLE=$ENGINE/cert.pem \
    expect_exit 0 mendfs create "${DISKS[@]}" "${BUCKETS[0]/p0@/tls@}"
  expect_equal "$(count_requests)" 0
}

faults_on_the_way_cost_nothing() {
  three_buckets
  set_faults 'slow_down=7 cut=5' p0
  set_faults 'whole=1 cut=11' p1
  set_faults skew=400 p2
  put_tree b 3
  rm -r "$MNT/a" expected/a
  remount_pool
  expect_contents
  expect_healthy
  expect_json 'all(.disks[]; .state == "online" and ([.errors[]] | add) == 0)'
  ! grep -rqaF -e "$S3_SECRET" -e "$S3_KEY" "$LOG" "${DISKS[@]}" || fail "a key was logged or stored"
}

a_refusal_is_no_empty_member() {
  three_buckets
  remount_pool
  set_faults refuse=1 p0
  expect_contents
  put_tree b 2
  eventually 240 bucket_is 0 missing
  expect_json 'any(.disks[]; .problem | contains("403 AccessDenied")) and ([.disks[].errors[]] | add) == 0'
  expect_failure mendfs rebuild "$MNT" --onto "${BUCKETS[0]}"
  expect_output 403
  set_faults ''
  await_return
}

a_slow_bucket_is_decoded_around() {
  three_buckets
  remount_pool
  # Mere silence would end with the bucket given up, sooner than a busy machine has read the tree.
  set_faults drip=1 p1
  expect_contents
  bucket_is 1 online || fail "the reader waited until the bucket was given up"
  crash_daemon
}

a_server_dies_and_catches_up() {
  make_buckets "$ENGINE"{,,} "$SECOND"{,}
  bucket_pool 3 --code 3+2
  mount_pool
  put_tree a 3
  remount_pool
  kill_engine "$SECOND"
  expect_contents
  put_tree b 3
  eventually 240 status_is '[.disks[] | select(.state == "missing")] | length == 2'
  start_engine "$SECOND"
  await_return
  unmount_pool
  set_faults refuse=1 p0 p1
  mount_pool -o ro
  expect_contents
}

a_rebuild_reads_its_plan_and_little_more() {
  local bytes requests
  make_buckets "$ENGINE"{,,,,,}
  SHARD_SIZE=2M bucket_pool 3 --parity 2
  mount_pool
  mkdir expected
  random_file expected/big 32M
  cp -a expected/big "$MNT/"
  unmount_pool
  empty_bucket "$ENGINE" "${BUCKETS[0]}"
  expect_equal "$(count_requests '^PUT .*/shards/')" "$(grep -h '^PUT .*/shards/' p?/requests | sort -u | wc -l)" \
    "uploads of shards"
  bytes=$(bytes_on_wire down) requests=$(count_requests '^GET .*/shards/')
  expect_exit 0 mendfs rebuild --json "${DISKS[0]}" --onto "${BUCKETS[0]}"
  bytes=$(($(bytes_on_wire down) - bytes)) requests=$(($(count_requests '^GET .*/shards/') - requests))
  expect_at_most "$(ratio "$bytes" "$(json .bytes_read)")" 1.05 "bytes on the wire over the plan's"
  expect_at_most "$(ratio "$requests" "$(json .stripes)")" 20 "reads for each stripe"
  expect_at_least "$(ratio "$(json '[.buckets[].bytes_received] | add')" "$(json .bytes_read)")" 1 "reported"
  set_faults refuse=1 p1 p2
  mount_pool -o ro
  expect_contents
}

listings_have_pages() {
  three_buckets
  unmount_pool
  # Before all shards in the order of keys.
  s3 "$ENGINE" "${BUCKETS[0]#*@}/shards/0/-[1-1010]" -X PUT -H 'Content-Length: 0'
  expect_exit 0 mendfs rebuild --json "${DISKS[0]}"
  expect_json '.bytes_rebuilt == 0'
  expect_at_least "$(count_requests continuation-token)" 1 "further pages"
}

probes_cost_nothing() {
  local requests
  requests=$(count_requests)
  for _ in 1 2 3 4 5; do expect_exit 0 mendfs status --json "$MNT"; done
  (($(count_requests) == requests))
}

an_idle_pool_makes_no_requests() {
  make_buckets "$ENGINE"{,,}
  bucket_pool 2 --parity 1
  mount_pool -o ro
  # The first look at the members may still be going on.
  eventually 60 probes_cost_nothing
  expect_json "[.buckets[].requests] | add > 0"
}

# The copies of mounts that come with its /proc would keep other tests from unmounting.
among_other_processes() {
  unshare --pid --mount --fork --mount-proc bash -c 'findmnt --list --noheadings --output TARGET |
    grep -F /mendfs-test. | tac | xargs -rd "\n" umount --lazy --internal-only --no-canonicalize
    "$@"' - "$@"
}

a_second_writer_is_refused() {
  local name
  three_buckets
  crash_daemon
  mount_pool
  expect_contents
  need_root
  unshare --pid --mount --fork true || skip "needs namespaces"
  echo small | dd of="$MNT/note" conv=fsync status=none
  # It sees neither the first writer's process nor, under other names, its daemon and its SSDs.
  for name in p0 p1 p2; do add_profile "other-$name" "http://127.0.0.1:$(<"$name/port")"; done
  expect_failure among_other_processes "$MENDFS" rebuild "${BUCKETS[@]/:\/\//://other-}"
  expect_output "process $DAEMON on $(uname -n) is writing to" 'lease runs out'
  # Hard disks would be left asleep for so small a change.
  eventually 240 status_is '.ssds.at_risk == false'
  put_tree b 1
}

# move_to_a_new_machine unmounted|crashed: the steps of docs/s3.md.
move_to_a_new_machine() {
  local old=("${DISKS[@]}") dir
  rm -r "${old[@]}"
  DISKS=("$SCRATCH"/new{1,2})
  mkdir "${DISKS[@]}"
  mount_members -o ro,accept_loss "${KEY[@]}" "${BUCKETS[@]}"
  expect_same_tree expected/a "$MNT/a"
  unmount_pool
  for dir in "${DISKS[@]}"; do expect_exit 0 mendfs add "${KEY[@]}" "${BUCKETS[@]}" --disk "$dir" --ssd; done
  [[ $1 == unmounted ]] || expect_exit 1 mendfs fsck "${KEY[@]}" --repair --accept-loss "${BUCKETS[@]}"
  for dir in "${old[@]}"; do expect_exit 0 mendfs remove "${KEY[@]}" "${BUCKETS[@]}" --disk "$dir"; done
  mount_members "${KEY[@]}" "${BUCKETS[@]}" "${DISKS[@]}"
  expect_same_tree expected/a "$MNT/a"
  put_tree c 1
  expect_exit 0 mendfs status "$MNT"
  expect_exit 0 mendfs fsck "$MNT"
}

a_new_machine_gets_an_encrypted_pool_back() {
  random_file key 32
  KEY=(--key-file "$SCRATCH/key")
  SHARD_SIZE=3M three_buckets --encrypt "${KEY[@]}"
  expect_exit 0 mendfs status "$MNT"
  ! grep 'not encrypted' "$OUT" || fail "a needless warning"
  { yes 'a telling line' || true; } | head -c 7M >expected/a/telling-name
  cp -a expected/a/telling-name "$MNT/a/"
  unmount_pool
  s3 "$ENGINE" "bkt/{$(object_names "$ENGINE" "${BUCKETS[0]}" | paste -sd,)}" >objects
  ! grep -qa telling objects || fail "the bucket shows the pool's contents"
  move_to_a_new_machine unmounted
}

a_new_machine_gets_the_last_checkpoint_after_a_crash() {
  three_buckets
  remount_pool
  put_tree b 6
  crash_daemon
  move_to_a_new_machine crashed
}

status_names_buckets_that_take_no_checkpoint() {
  make_buckets "$ENGINE"{,}
  make_dirs 2
  create_pool --code 2+1 "${BUCKETS[@]}"
  TMPDIR=$SCRATCH/absent mount_pool
  # However checkpoints divide them, one run is too large to stay in memory. The disks take it.
  head -c 1500K /dev/urandom | base64 -w 3000 | awk '{ print $0 "/" NR }' | xargs ln -s -t "$MNT"
  unmount_pool
  expect_exit 1 mendfs status "${DISKS[0]}"
  expect_output "${BUCKETS[0]}" 'are without the last checkpoint'
  TMPDIR=$SCRATCH/absent mount_pool
  eventually 240 status_is '.message | contains("without the last checkpoint")'
  remount_pool
  unmount_pool
  expect_exit 0 mendfs status "${DISKS[0]}"
}

the_fixture_still_opens() {
  local file
  make_buckets "$ENGINE"{,,}
  tar -xf "$ROOT/tests/fixtures/buckets/rs.tar.xz"
  while read -r file; do
    s3 "$ENGINE" "bkt/${SCRATCH##*.}/$file" -T "objects/$file"
  done < <(find objects -type f -printf '%P\n')
  empty_bucket "$ENGINE" "${BUCKETS[0]}"
  make_dirs 1
  expect_exit 0 mendfs add "${BUCKETS[@]}" --disk "${DISKS[0]}" --ssd
  capture mendfs rebuild --json "${BUCKETS[@]}" --onto "${BUCKETS[0]}"
  expect_json '.bytes_rebuilt > 0 and .lost_files == []'
  set_faults refuse=1 p1
  mount_pool -o ro "${BUCKETS[@]}"
  env -C "$MNT" sha256sum --quiet --check <sums
}

run_in_lanes 'a_server_dies_and_catches_up tls_is_verified an_idle_pool_makes_no_requests' \
  'a_second_writer_is_refused a_slow_bucket_is_decoded_around a_refusal_is_no_empty_member
    status_names_buckets_that_take_no_checkpoint' \
  'faults_on_the_way_cost_nothing the_fixture_still_opens create_names_what_is_wrong listings_have_pages
    a_new_machine_gets_the_last_checkpoint_after_a_crash' \
  'every_verb_works_on_buckets_beside_disks a_rebuild_reads_its_plan_and_little_more
    a_new_machine_gets_an_encrypted_pool_back'

# shellcheck shell=bash
# A rebuild that is slow enough for a test to interrupt. The new disk is $TARGET, and the lost one
# held $LOST_BYTES.

# Leaves an unmounted pool whose last member is empty.
pool_with_a_new_disk() {
  small_pool 24
  unmount_pool
  TARGET=${DISKS[-1]}
  LOST_BYTES=$(shard_bytes "$TARGET")
  export LOST_BYTES
  wipe_disk "$TARGET"
}

target_has_shards() { [[ -d $TARGET/shards ]] && (($(shard_bytes "$TARGET") >= 512 * KIB)); }

# start_rebuild RATE: returns once it is under way. Its process is $REBUILD.
start_rebuild() {
  "$MENDFS" rebuild --json "$(pool)" --onto "$TARGET" --limit "$1" >rebuild.out 2>rebuild.err &
  REBUILD=$!
  eventually 30 target_has_shards
}

# For `expect_exit`, as if the rebuild had run in the foreground.
finish_rebuild() {
  local status=0
  wait "$REBUILD" || status=$?
  cat rebuild.out
  cat rebuild.err >&2
  return "$status"
}

#!/bin/bash
# Every family of codes in a real pool: rebuild, the most losses, and fsck.
source "$(dirname "$0")/lib.sh"

# replace INDEX...: puts empty directories in place of these members, and rebuilds onto them.
replace() {
  local index onto=()
  for index; do
    rm -rf "${DISKS[index]}"
    mkdir "${DISKS[index]}"
    onto+=(--onto "${DISKS[index]}")
  done
  expect_exit 0 mendfs rebuild --json "$(pool)" "${onto[@]}"
  expect_json '.bytes_rebuilt > 0 and .lost_files == []'
}

# replica_holders COUNT SPARED: that many members, those with a metadata replica first.
replica_holders() {
  {
    find "${DISKS[@]}" -name CURRENT
    printf "%s/\n" "${DISKS[@]}"
  } | sed -E "s|^$SCRATCH/d([0-9]+)/.*|\\1|" |
    awk -v count="$1" -v spared="$2" '$1 != spared && !seen[$1]++ && ++found <= count'
}

# put NAME SIZE: the same random file in the pool and outside it.
put() { head -c "$2" /dev/urandom | tee "$1" >"$MNT/$1"; }

# survives SPEC LOSSES
survives() {
  local n most index lost
  expect_exit 0 mendfs codes --json "$1"
  read -r n most < <(json '"\(.n) \((.repair_cells | max) / .alpha * 105 / 100)"')
  make_dirs "$n"
  create_pool --code "$1"
  mount_pool
  put first "$(sized $((n * 400))K 200M)"
  unmount_pool
  status_is ".can_lose == $2" || fail "status does not promise $2 losses"

  replace 1
  expect_at_most "$(json '.bytes_read / .bytes_rebuilt')" "$most" "$1, shards read per shard"

  # As many losses as promised, and the worst for the metadata. The rebuilt member must help.
  expect_equal "$(find "${DISKS[@]}" -name CURRENT | wc -l)" $(($2 + 1)) "metadata replicas"
  mapfile -t lost < <(replica_holders "$2" 1)
  for index in "${lost[@]}"; do rm -r "${DISKS[index]}"; done
  mount_pool -o degraded
  cmp first "$MNT/first"
  put second 1M
  unmount_pool
  replace "${lost[@]}"
  expect_exit 0 mendfs fsck "${DISKS[@]}"
  expect_exit 0 mendfs extract "${DISKS[@]}" --to out
  cmp first out/first
  cmp second out/second
}

reed_solomon() { survives rs:k=4,m=2 2; }
split_groups() { survives st:k=10,m=4,alpha=3,groups=split 4; }
virtual_shards() { survives st:k=5,m=2,alpha=16 2; }
table_two_7_3() { survives st:k=7,m=3,alpha=3 3; }
table_two_10_4() { survives st:k=10,m=4,alpha=4 4; }
table_two_13_4() { survives st:k=13,m=4,alpha=4 4; }
table_two_18_4() { survives st:k=18,m=4,alpha=4 4; }
table_two_25_4() { survives st:k=25,m=4,alpha=4 4; }
first_design() { survives piggyback:k=10,m=4,s=2 4; }
first_design_with_less_data() { survives piggyback:k=6,m=2,s=1,kp=3 2; }
second_design_survives_one_more() { survives piggyback:k=5,m=2,s=2,kp=0 3; }
msr_on_long() { survives msr-piggyback:k=6,m=3,s=2 3; }
msr_on_zigzag() { survives msr-piggyback:k=4,m=2,base=zigzag 2; }
lineback_single_piggyback() { survives lineback:k=2,m=2 2; }
lineback_any_helpers() { survives lineback:k=2,m=4,t=3 4; }

variants=()
if is_full; then variants=(reed_solomon split_groups virtual_shards lineback_any_helpers); fi
run_scenarios table_two_{7_3,10_4,13_4,18_4,25_4} first_design first_design_with_less_data \
  second_design_survives_one_more msr_on_{long,zigzag} lineback_single_piggyback "${variants[@]}"

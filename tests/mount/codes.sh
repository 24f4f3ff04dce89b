#!/bin/bash
# `mendfs codes`, which needs no pool.
source "$(dirname "$0")/lib.sh"

explains_a_code() {
  expect_exit 0 mendfs codes --json ' Piggyback: K=6, m=2, s=1, KP=3 '
  expect_json '.n == 8 and .alpha == 2 and .data_cells == 9 and .tolerates == 2'
  expect_json '.repair_cells == [5, 5, 5, 5, 7, 7, 7, 7] and .transfer_cells == .repair_cells'
  expect_exit 0 mendfs codes --json 4+2
  expect_json '.spec == "st:k=4,m=2,alpha=8" and .cut_set_cells == 20'
  expect_exit 0 mendfs codes --json lineback:k=2,m=3,t=3
  expect_json '(.repair_cells | unique) == [6] and (.transfer_cells | unique) == [4]'

  expect_exit 0 mendfs codes piggyback:k=10,m=4,s=2
  expect_output 'k + alpha - 1: 12 cells' 'Theorem 10' 'Theorem 18' 'Theorem 22'
  expect_exit 0 mendfs codes msr-piggyback:k=4,m=2
  expect_output '0  xxxxxxxx' '1  #.#.#.#.' '20 cells, reached by 4 of 6 shards'
}

counts_codes_too_wide_for_a_pool() {
  local spec
  for spec in rs:k=245,m=10 st:k=251,m=4,alpha=4 piggyback:k=239,m=16 lineback:k=2,m=253,t=9; do
    expect_exit 0 mendfs codes --json "$spec"
    expect_json '(.repair_cells | length) == 255 and .pool_objection != null'
  done
}

ranks_the_codes_that_fit() {
  expect_exit 0 mendfs codes --json --disks 6
  expect_json '[.codes[] | select(.default).spec] == ["st:k=4,m=2,alpha=8"]'
  expect_json '[.codes[].spec | split(":")[0]] | unique == ["msr-piggyback", "piggyback", "rs", "st"]'
  expect_json '[.codes[].of_reed_solomon] | . == sort'
  expect_json '[.codes[], .azure_lrc | [.n, .tolerates]] | unique == [[6, 2]]'
  expect_exit 0 mendfs codes --disks 5 --parity 3
  expect_output '* st:' lineback:k=2,m=3
  expect_exit 0 mendfs codes --disks 14
  expect_output 'Azure-LRC (14, 9, 2)'
}

shows_time_and_further_losses() {
  expect_exit 0 mendfs codes --json 10+4
  expect_json '(.head_time * 10 | round) == 51 and (.time_of_reed_solomon * 100 | round) == 49'
  expect_json '[.losses[] | [.lost, .away]] == [[1, 1], [2, 0], [3, 0], [4, 0]]'
  expect_json '[.losses[].of_reed_solomon] | .[0] < 0.64 and .[1] < 0.75 and .[2] < 0.98 and .[3] == 1'
  # Half of the repairs start at the first cell, where the checksums end.
  expect_exit 0 mendfs codes --json 4+2
  expect_json '(.reads_per_helper * 6 | round) == 13 and .shard_bytes == 33554432'
  expect_exit 0 mendfs codes --json rs:k=4,m=2
  expect_json '.reads_per_helper == 1 and (.time_of_reed_solomon * 1000 | round) == 1000'
}

offers_wider_codes_above_16_disks() {
  expect_exit 0 mendfs codes --disks 24
  expect_output '* st:k=12,m=4' 'st:k=16,m=4' 'st:k=20,m=4,alpha=16   83.3%' 'HDD time'
  expect_exit 0 mendfs codes --json --disks 18 --parity 2
  expect_json '([.codes[].n] | unique) == [16, 18] and ([.codes[].of_reed_solomon] | . == sort)'
  expect_exit 0 mendfs codes --disks 48
  expect_output 'piggyback:k=44,m=4'
}

says_that_linebacking_saves_nothing() {
  local caveat='Linebacking saves nothing in a pool: a rebuild reads 100%'
  expect_exit 0 mendfs codes lineback:k=2,m=2
  expect_output "$caveat"
  expect_exit 0 mendfs codes --json --disks 4
  expect_json '[.codes[] | select(.pool_caveat).spec] == ["lineback:k=2,m=2,t=2"]'
  make_dirs 4
  create_pool --code lineback:k=2,m=2
  expect_output "$caveat"
}

refuses_bad_requests() {
  expect_exit 2 mendfs codes --json piggyback:k=10,m=4,s=9
  expect_output 's must' piggyback:k=10,m=4,s=1
  expect_equal "$(<"$OUT")" '' 'standard output'
  expect_exit 2 mendfs codes msr-piggyback:k=200,m=50,base=zigzag
  expect_output 'alpha would be'
  expect_exit 2 mendfs codes rs:k=300,m=2
  expect_exit 2 mendfs codes
  expect_exit 2 mendfs codes 4+2 --disks 6
  expect_exit 2 mendfs codes --disks 1
  expect_exit 2 mendfs codes --disks 4 --parity 4
}

run_scenarios explains_a_code counts_codes_too_wide_for_a_pool ranks_the_codes_that_fit \
  shows_time_and_further_losses offers_wider_codes_above_16_disks \
  says_that_linebacking_saves_nothing refuses_bad_requests

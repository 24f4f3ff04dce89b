# shellcheck shell=bash
# The codec beside ISA-L's Reed-Solomon, on each kernel that this processor has.

CODEC_KERNELS=(gfni-512 gfni-256 avx2 avx2-vs-avx2 ssse3 ssse3-vs-sse neon isa-l)
CODEC_SHAPES=(4+2 6+3 10+4)

# time_codec JOB: with the benchmark from the build that holds $MENDFS.
time_codec() {
  local program=${MENDFS%/*}/../bench/codec_bench key value
  [[ -x $program ]] || skip "$program is not built"
  "$program" --benchmark_filter="^$1/" --benchmark_format=json >codec.json
  jq -r '.benchmarks[] | (.name | split("/")[:3] | join(".")) as $key
    | "\($key).ratio \(.ratio)", "\($key).rate \(.["GB/s"])"' codec.json |
    while read -r key value; do record "$key" echo "$value"; done
}

measure_codec() {
  if_selected encode time_codec encode
  if_selected repair time_codec repair
}

# codec_row JOB KERNEL [GOAL]
codec_row() {
  local shape ratio cells=()
  for shape in "${CODEC_SHAPES[@]}"; do
    ratio=$(median "$1.$2.$shape.ratio")
    [[ $ratio ]] || return 0
    if [[ ${3-} ]]; then ratio=$(judge "$ratio" '>=' "$3"); else ratio=$(figure "$1.$2.$shape.ratio"); fi
    cells+=("$ratio, $(figure "$1.$2.$shape.rate") GB/s")
  done
  row "$1, $2" "${cells[@]}"
}

report_codec() {
  local job kernel
  local -A goals=([encode.isa-l]=0.7)
  for kernel in gfni-512 gfni-256 avx2 avx2-vs-avx2; do goals[encode.$kernel]=1.0 goals[repair.$kernel]=1.2; done
  table 'Codec, × Reed-Solomon' 'Job and kernel' "${CODEC_SHAPES[@]}"
  for job in encode repair; do
    for kernel in "${CODEC_KERNELS[@]}"; do codec_row "$job" "$kernel" "${goals[$job.$kernel]-}"; done
  done
}

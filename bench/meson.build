google_benchmark = dependency('benchmark', required: false)
if google_benchmark.found()
  executable('codec_bench', 'codec_bench.cc', dependencies: [google_benchmark, codec_dep],
    build_by_default: false)
endif

if get_option('filesystem')
  executable('drives', 'drive.cc', 'drives.cc', dependencies: [base_dep, fuse],
    build_by_default: false)
endif

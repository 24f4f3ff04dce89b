google_benchmark = dependency('benchmark', required: false)
if google_benchmark.found()
  executable('codec_bench', 'codec_bench.cc', dependencies: [google_benchmark, codec_dep],
    build_by_default: false)
endif

if get_option('filesystem')
  if has_buckets
    # The tests run it too.
    executable('bucket_proxy', 'bucket_proxy.cc', dependencies: [fmt, threads],
      include_directories: root, build_by_default: get_option('tests'))
  endif
  executable('drives', 'drive.cc', 'drives.cc', dependencies: [base_dep, fuse],
    build_by_default: false)
endif

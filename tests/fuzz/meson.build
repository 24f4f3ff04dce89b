fuzz_needs = [sim_io_dep, control_dep]
fuzz_targets = static_library('fuzz_targets', 'metadata_target.cc', 'stream_target.cc',
  'targets.cc',
  has_buckets ? 'bucket_target.cc' : [], cpp_args: has_buckets ? '-DMENDFS_BUCKETS' : [],
  dependencies: fuzz_needs, override_options: test_options)

test('fuzz', executable('fuzz_test', 'fuzz_test.cc', link_with: fuzz_targets,
  dependencies: [gtest, fuzz_needs], override_options: test_options))

# Needs clang, and the flags that tests/fuzz/run sets.
executable('fuzzer', 'fuzzer.cc', link_with: fuzz_targets, dependencies: fuzz_needs,
  link_args: '-fsanitize=fuzzer', build_by_default: false)

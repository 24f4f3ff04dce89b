if has_buckets
  test('bucket', executable('bucket_test', 'bucket_test.cc', 'profile_test.cc',
    dependencies: [support_dep, bucket_dep], override_options: test_options))
endif

test('meta', executable('meta_test', 'recovery_test.cc', 'store_test.cc',
  dependencies: [support_dep, meta_dep], override_options: test_options), timeout: 120)

test('base', executable('base_test', 'base_test.cc',
  dependencies: [gtest, base_dep], override_options: test_options))

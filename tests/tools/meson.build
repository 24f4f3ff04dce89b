test('tools', executable('tools_test', 'drives_test.cc', 'tools_test.cc',
  dependencies: [gtest, tools_dep], override_options: test_options))

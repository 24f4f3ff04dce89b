test('tools', executable('tools_test', 'tools_test.cc',
  dependencies: [gtest, tools_dep], override_options: test_options))

test('disk', executable('disk_test', 'disk_test.cc', 'members_test.cc',
  dependencies: [support_dep], override_options: test_options))

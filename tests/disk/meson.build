test('disk', executable('disk_test', 'disk_test.cc', 'members_test.cc', 'pace_test.cc',
  'second_writer_test.cc', 'shortage_test.cc',
  dependencies: [support_dep], override_options: test_options))

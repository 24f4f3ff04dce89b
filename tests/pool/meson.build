test('pool', executable('pool_test',
  'ailing_test.cc', 'compaction_test.cc', 'compression_test.cc', 'encryption_test.cc',
  'order_test.cc',
  'fsck_test.cc', 'older_member_test.cc', 'pool_fixture.cc', 'rebuild_test.cc', 'reshape_test.cc',
  'resume_test.cc', 'salvage_test.cc', 'schedule_test.cc', 'ssd_test.cc', 'upkeep_test.cc',
  dependencies: [support_dep, control_dep], override_options: test_options), timeout: 600)

test('log', executable('log_test', 'budget_test.cc', 'layout_test.cc', 'losses_test.cc',
  'seeks_test.cc', 'store_test.cc',
  dependencies: test_store_dep, override_options: test_options), timeout: 300)

test('tree', executable('tree_test', 'maintenance_test.cc', 'model_test.cc', 'semantics_test.cc',
  dependencies: [test_store_dep, tree_dep], override_options: test_options), timeout: 300)

test('tree', executable('tree_test', 'attributes_test.cc', 'cold_test.cc', 'maintenance_test.cc',
  'model_test.cc', 'semantics_test.cc', 'snapshots_test.cc', 'transfer_test.cc',
  dependencies: [test_store_dep, transfer_dep], override_options: test_options), timeout: 300)

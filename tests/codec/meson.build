codec_test_sources = [
  'certifier.cc',
  'certifier_test.cc',
  'checks.cc',
  'code_test.cc',
  'families_test.cc',
  'losses_test.cc',
  'plan_test.cc',
  'set_transformed_test.cc',
]
test('codec', executable('codec_test', codec_test_sources,
  dependencies: [gtest, codec_dep], override_options: test_options), timeout: 300)

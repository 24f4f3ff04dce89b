codec_needs = [base_dep, isal]
codec_dep = declare_dependency(
  dependencies: codec_needs,
  link_with: static_library('codec', dependencies: codec_needs, sources: [
    'balance.cc', 'certifier.cc',
    'comparison.cc',
    'lineback.cc',
    'msr_piggyback.cc',
    'piggyback.cc',
  ]))

salvage_needs = [tree_dep]
salvage_dep = declare_dependency(
  dependencies: salvage_needs,
  link_with: static_library('salvage', dependencies: salvage_needs, sources: [
    'files.cc',
    'lost_code.cc',
    'mending.cc',
    'salvage.cc',
    'snapshots.cc',
    'stripes.cc',
  ]))

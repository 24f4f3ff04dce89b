pool_needs = [jobs_dep, transfer_dep]
pool_dep = declare_dependency(
  dependencies: pool_needs,
  link_with: static_library('pool', dependencies: pool_needs, sources: [
    'buckets.cc',
    'compress.cc',
    'parts.cc',
    'pool.cc',
    'replace.cc',
    'reshape.cc',
    'room.cc',
    'schedule.cc',
    'settings.cc',
    'ssds.cc',
    'upgrade.cc',
    'upkeep.cc',
  ]))

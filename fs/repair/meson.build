repair_needs = [tree_dep, json]
repair_dep = declare_dependency(
  dependencies: repair_needs,
  link_with: static_library('repair', dependencies: repair_needs, sources: [
    'compactor.cc',
    'convert_job.cc',
    'fsck_job.cc',
    'history.cc',
    'job.cc',
    'lost_stripes.cc',
    'move_job.cc',
    'parts.cc',
    'planner.cc',
    'pool.cc',
    'replace.cc',
    'reshape.cc',
    'restore_job.cc',
    'salvage.cc',
    'scheduler.cc',
    'service.cc',
    'status.cc',
    'survey.cc',
    'upkeep.cc',
  ]))

jobs_needs = [salvage_dep]
jobs_dep = declare_dependency(
  dependencies: jobs_needs,
  link_with: static_library('jobs', dependencies: jobs_needs, sources: [
    'auditor.cc',
    'bookmark.cc',
    'chores.cc',
    'compactor.cc',
    'convert_job.cc',
    'event.cc',
    'fsck_job.cc',
    'history.cc',
    'job.cc',
    'lost_stripes.cc',
    'move_job.cc',
    'queries.cc',
    'rebalance_job.cc',
    'rescue.cc',
    'restore_job.cc',
    'saved_limits.cc',
    'scheduler.cc',
    'shard_allocator.cc',
    'stripe_check.cc',
  ]))

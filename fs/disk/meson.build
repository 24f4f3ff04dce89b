disk_needs = [base_dep, aio]
disk_dep = declare_dependency(
  dependencies: disk_needs,
  link_with: static_library('disk', dependencies: disk_needs, sources: [
    'disk.cc',
    'drives.cc',
    'guard.cc',
    'guarded_directory.cc',
    'host.cc',
    'io.cc',
    'label.cc',
    'members.cc',
    'members_change.cc',
    'members_claim.cc',
    'members_open.cc',
    'members_probe.cc',
    'note.cc',
    'posix_io.cc',
    'shortage.cc',
    'survey.cc',
    'tenure.cc',
    'timed_read.cc',
  ]))

disk_needs = [base_dep, aio]
disk_dep = declare_dependency(
  dependencies: disk_needs,
  link_with: static_library('disk', dependencies: disk_needs, sources: [
    'disk.cc',
    'io.cc',
    'label.cc',
    'members.cc',
    'members_change.cc',
    'members_open.cc',
    'members_probe.cc',
    'posix_io.cc',
    'survey.cc',
    'timed_read.cc',
  ]))

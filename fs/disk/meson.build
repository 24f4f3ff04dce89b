disk_needs = [base_dep]
disk_dep = declare_dependency(
  dependencies: disk_needs,
  link_with: static_library('disk', dependencies: disk_needs, sources: [
  ]))

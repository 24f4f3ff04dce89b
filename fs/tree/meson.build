tree_needs = [log_dep]
tree_dep = declare_dependency(
  dependencies: tree_needs,
  link_with: static_library('tree', dependencies: tree_needs, sources: [
    'acl.cc',
    'check.cc',
    'extents.cc',
    'names.cc',
    'order.cc',
    'read.cc',
    'read_ahead.cc',
    'records.cc',
    'references.cc',
    'relocate.cc',
    'reservations.cc',
    'rules.cc',
    'tree.cc',
    'walk.cc',
    'write.cc',
    'xattrs.cc',
  ]))

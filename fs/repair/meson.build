repair_needs = [tree_dep, json]
repair_dep = declare_dependency(
  dependencies: repair_needs,
  link_with: static_library('repair', dependencies: repair_needs, sources: [
  ]))

tree_needs = [stripe_dep]
tree_dep = declare_dependency(
  dependencies: tree_needs,
  link_with: static_library('tree', dependencies: tree_needs, sources: [
  ]))

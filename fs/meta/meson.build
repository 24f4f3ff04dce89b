meta_needs = [disk_dep, rocksdb]
meta_dep = declare_dependency(
  dependencies: meta_needs,
  link_with: static_library('meta', dependencies: meta_needs, sources: [
  ]))

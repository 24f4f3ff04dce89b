base_needs = [fmt, threads, xxhash, declare_dependency(include_directories: root)]
base_dep = declare_dependency(
  dependencies: base_needs,
  link_with: static_library('base', dependencies: base_needs, sources: [
    'bytes.cc',
    'error.cc',
    'log.cc',
    'memory.cc',
    'random.cc',
    'text.cc',
  ]))

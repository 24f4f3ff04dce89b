meta_needs = [disk_dep, rocksdb]
meta_dep = declare_dependency(
  dependencies: meta_needs,
  link_with: static_library('meta', dependencies: meta_needs, sources: [
    'commit_record.cc',
    'maintain.cc',
    'meta_store.cc',
    'recent_reads.cc',
    'recover.cc',
    'replica.cc',
    'replica_files.cc',
    'rocks_file_system.cc',
    'view.cc',
  ]))

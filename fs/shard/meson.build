shard_needs = [meta_dep, codec_dep]
shard_dep = declare_dependency(
  dependencies: shard_needs,
  link_with: static_library('shard', dependencies: shard_needs, sources: [
    'budget.cc',
    'column.cc',
    'health.cc',
    'layout.cc',
    'piece_cache.cc',
    'reader.cc',
    'shard_cipher.cc',
    'shard_file.cc',
    'shard_io.cc',
    'stream_plans.cc',
    'stripe.cc',
  ]))

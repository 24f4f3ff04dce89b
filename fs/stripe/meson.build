stripe_needs = [meta_dep, codec_dep]
stripe_dep = declare_dependency(
  dependencies: stripe_needs,
  link_with: static_library('stripe', dependencies: stripe_needs, sources: [
    'column.cc',
    'committer.cc',
    'health.cc',
    'janitor.cc',
    'layout.cc',
    'ledger.cc',
    'parts.cc',
    'piece_cache.cc',
    'placement.cc',
    'reader.cc',
    'restore.cc',
    'seal.cc',
    'shard_file.cc',
    'shard_io.cc',
    'store.cc',
    'stripe.cc',
    'unsealed.cc',
    'verify.cc',
  ]))

transfer_needs = [tree_dep]
transfer_dep = declare_dependency(
  dependencies: transfer_needs,
  link_with: static_library('transfer', dependencies: transfer_needs, sources: [
    'frames.cc',
    'head_writer.cc',
    'inbox.cc',
    'outbox.cc',
    'send.cc',
    'sharing.cc',
    'stream.cc',
    'whole_tree.cc',
  ]))

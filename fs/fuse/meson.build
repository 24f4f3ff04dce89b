fuse_needs = [tree_dep, fuse]
fuse_dep = declare_dependency(
  dependencies: fuse_needs,
  link_with: static_library('fuse', dependencies: fuse_needs, sources: [
    'atime.cc',
    'block_mount.cc',
    'chattr.cc',
    'kernel_clock.cc',
    'kernel_mount.cc',
    'mount_flags.cc',
    'operations.cc',
    'privileges.cc',
    'raw_protocol.cc',
    'reconnects.cc',
    'request_loop.cc',
    'rollback.cc',
    'seeker.cc',
    'session.cc',
    'umount_hook.cc',
  ]))

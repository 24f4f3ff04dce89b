# All but main(), so that tests can link it.
tools_needs = [control_dep, fuse_dep]
tools_dep = declare_dependency(
  dependencies: tools_needs,
  link_with: static_library('tools', dependencies: tools_needs, sources: [
    'daemon/client.cc',
    'daemon/daemon.cc',
    'daemon/mount_options.cc',
    'daemon/mount_table.cc',
    'daemon/notifier.cc',
    'daemon/remount.cc',
    'daemon/reopen.cc',
    'daemon/stop_signals.cc',
    'extract/extractor.cc',
    'extract/source.cc',
    'print/codes_json.cc',
    'print/codes_text.cc',
    'print/progress.cc',
    'print/prometheus.cc',
    'print/words.cc',
    'verbs/add.cc',
    'verbs/codes.cc',
    'verbs/convert.cc',
    'verbs/create.cc',
    'verbs/extract.cc',
    'verbs/fsck.cc',
    'verbs/mount.cc',
    'verbs/rebuild.cc',
    'verbs/remove.cc',
    'verbs/request.cc',
    'verbs/status.cc',
    'verbs/unmount.cc',
    'verbs/upgrade.cc',
  ]))

mendfs = executable('mendfs', 'main.cc',
  cpp_args: '-DMENDFS_VERSION="@0@"'.format(meson.project_version()),
  dependencies: [tools_dep, dependency('CLI11', include_type: 'system')],
  install: true)

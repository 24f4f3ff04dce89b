# posix.sh runs it on a mount.
executable('syscalls_test', 'syscalls_test.cc', dependencies: [gtest], include_directories: root,
  override_options: test_options)

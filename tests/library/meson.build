sanitizers = get_option('b_sanitize')
test('library', executable('library_test', 'library_test.cc', link_with: codec_library,
  cpp_args: sanitizers.contains('thread') ? '-DMENDFS_SANITIZE_THREAD' : [],
  dependencies: [gtest, threads], include_directories: root, override_options: test_options))

if not meson.is_cross_build()
  # A sanitized library loads only into a sanitized program.
  test('installed-library', find_program('installed.sh'), depends: codec_library,
    args: [meson.project_build_root(), meson.get_compiler('cpp').cmd_array(),
      sanitizers in ['', 'none'] ? [] : '-fsanitize=' + sanitizers])
endif

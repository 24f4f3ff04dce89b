project('mendfs', 'cpp',
  version: '0.1.0',
  meson_version: '>=1.0',
  default_options: ['cpp_std=c++20', 'buildtype=release', 'warning_level=2',
    # Library headers are most of the compiler's work, so each layer is compiled as one file.
    # Its private names must therefore differ from file to file.
    'unity=on', 'unity_size=32'])

add_project_arguments('-Wshadow', '-Wno-missing-field-initializers', '-D_FILE_OFFSET_BITS=64',
  language: 'cpp')
# Clang checks the annotations of base/mutex.h.
add_project_arguments(meson.get_compiler('cpp').get_supported_arguments('-Wthread-safety'),
  language: 'cpp')

root = include_directories('.')
fmt = dependency('fmt')
threads = dependency('threads')
xxhash = dependency('libxxhash')
isal = dependency('libisal')

# Each layer depends only on those before it.
subdir('base')
subdir('codec')
subdir('codec/library')
if get_option('filesystem')
  aio = meson.get_compiler('cpp').find_library('aio')
  rocksdb = meson.get_compiler('cpp').find_library('rocksdb')
  zstd = dependency('libzstd')
  lz4 = dependency('liblz4')
  libcrypto = dependency('libcrypto', version: '>=3')
  sodium = dependency('libsodium')
  utf8proc = dependency('libutf8proc')
  fuse = dependency('fuse3', include_type: 'system')
  json = dependency('nlohmann_json')

  subdir('fs/crypt')
  subdir('fs/disk')
  subdir('fs/bucket')
  subdir('fs/meta')
  subdir('fs/shard')
  subdir('fs/log')
  subdir('fs/tree')
  subdir('fs/transfer')
  subdir('fs/salvage')
  subdir('fs/jobs')
  subdir('fs/pool')
  subdir('fs/control')
  subdir('fs/fuse')
  subdir('tools')
  subdir('man')
  subdir('dist')
endif
subdir('bench')
if get_option('tests')
  subdir('tests')
endif

# The first number is the soname's: raise it with any change that breaks a program built earlier.
exports = meson.current_source_dir() / 'exports.map'
codec_library = shared_library('mendfs-codec', 'codec.cc', version: '0.1.0',
  dependencies: codec_dep, link_args: '-Wl,--version-script=' + exports, link_depends: exports,
  install: true, install_tag: 'codec')
install_headers('codec.h', subdir: 'mendfs')
import('pkgconfig').generate(codec_library,
  description: 'Erasure codes that repair a lost shard from few reads')

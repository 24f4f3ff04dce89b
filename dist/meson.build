prefix = get_option('prefix')
datadir = get_option('datadir')
systemddir = get_option('systemddir')
helperdir = get_option('libexecdir') / 'mendfs'
program = prefix / get_option('bindir') / 'mendfs'

# mkfs, mount and fsck look for the type that they were given, and umount for the kernel's.
siblings = get_option('bindir') == 'bin' and get_option('sbindir') == 'sbin'
foreach helper : ['mkfs.mendfs', 'mount.mendfs', 'mount.fuse.mendfs',
  'mount.fuseblk.mendfs', 'fsck.mendfs', 'umount.fuse.mendfs', 'umount.fuseblk.mendfs']
  install_symlink(helper, install_dir: get_option('sbindir'),
    pointing_to: siblings ? '../bin/mendfs' : program)
endforeach

configure_file(input: 'systemd/mendfs-scrub.service.in', output: 'mendfs-scrub.service',
  configuration: {'program': program, 'helperdir': prefix / helperdir},
  install_dir: systemddir / 'system')
install_data('systemd/mendfs-scrub.timer', install_dir: systemddir / 'system')
install_data('systemd/mendfs-generator', install_dir: systemddir / 'system-generators')
install_data('scrub-mounted', install_dir: helperdir)

install_data('completions/mendfs.bash', rename: 'mendfs',
  install_dir: datadir / 'bash-completion/completions')
install_data('completions/mendfs.zsh', rename: '_mendfs',
  install_dir: datadir / (prefix == '/usr' ? 'zsh/vendor-completions' : 'zsh/site-functions'))
install_data('completions/mendfs.fish', install_dir: datadir / 'fish/vendor_completions.d')

install_subdir('../docs', strip_directory: true, install_dir: datadir / 'doc/mendfs')

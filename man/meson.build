install_man('mendfs.1', 'mount.mendfs.8', 'mkfs.mendfs.8', 'fsck.mendfs.8')

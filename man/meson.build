install_man('mendfs.1', 'mendfs.5', 'mount.mendfs.8', 'mkfs.mendfs.8', 'fsck.mendfs.8')

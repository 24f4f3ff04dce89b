function __mendfs_flags
    set -l words (commandline -opc)
    $words[1] $words[2] --help 2>/dev/null | sed -n 's/^  \(-.,\)\{0,1\}\(--[a-z-]*\).*/\2/p'
end

complete -c mendfs -f
complete -c mendfs -n __fish_use_subcommand \
    -a 'create mount unmount status rebuild fsck extract add remove convert codes'
complete -c mendfs -n 'not __fish_use_subcommand' -a '(__fish_complete_directories) (__mendfs_flags)'
complete -c mendfs -n '__fish_seen_subcommand_from mount' -s o -x \
    -a 'ro noatime allow_other degraded accept_loss wait= timeout= grace= notify='

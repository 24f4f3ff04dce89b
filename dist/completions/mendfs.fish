# The verbs and flags come from the program, so they cannot fall out of date.
function __mendfs_words
    set -l words (commandline -opc)
    $words[1] --complete $words[2] 2>/dev/null
end

complete -c mendfs -f -a '(__mendfs_words)'
complete -c mendfs -n 'not __fish_use_subcommand' -a '(__fish_complete_directories)'
complete -c mendfs -n 'test (commandline -opc)[-1] = snapshot' -a 'create list delete rollback diff'
complete -c mendfs -n 'test (commandline -opc)[-1] = key' -a 'add remove list'
complete -c mendfs -n '__fish_seen_subcommand_from mount' -s o -x \
    -a 'ro rw remount relatime syncfs allow_other nosnapshots degraded accept_loss wait= timeout= grace= notify= key_file='

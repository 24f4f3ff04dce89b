#compdef mendfs

local -a verbs flags
verbs=(
  'create:make a pool' 'mount:mount a pool' 'unmount:unmount, and wait for the disks'
  'status:show the health of a pool' 'rebuild:restore full redundancy' 'fsck:check everything'
  'extract:copy all files out' 'add:take a disk in' 'remove:drain a disk'
  'convert:change the code' 'codes:compare codes'
)

if (( CURRENT == 2 )); then
  _describe verb verbs
elif [[ $words[CURRENT-1] == (-o|--options) ]]; then
  _values -s , 'mount option' ro noatime allow_other degraded accept_loss \
    'wait:seconds:' 'timeout:seconds:' 'grace:seconds:' 'notify:program:_files'
elif [[ $PREFIX == -* ]]; then
  flags=(${(f)"$($words[1] $words[2] --help 2>/dev/null |
    sed -n 's/^  \(-.,\)\{0,1\}\(--[a-z-]*\).*/\2/p')"})
  compadd -a flags
else
  _directories
fi

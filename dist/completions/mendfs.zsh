#compdef mendfs
# The verbs and flags come from the program, so they cannot fall out of date.

local -a offers

if (( CURRENT == 2 )); then
  offers=(${(f)"$($words[1] --complete 2>/dev/null | tr '\t' :)"})
  _describe verb offers
elif (( CURRENT == 3 )) && [[ $words[2] == snapshot && $PREFIX != -* ]]; then
  _values action create list delete rollback diff
elif (( CURRENT == 3 )) && [[ $words[2] == key && $PREFIX != -* ]]; then
  _values action add remove list
elif [[ $words[CURRENT-1] == (-o|--options) ]]; then
  _values -s , 'mount option' ro rw remount relatime syncfs allow_other nosnapshots degraded accept_loss \
    'wait:seconds:' 'timeout:seconds:' 'grace:seconds:' 'notify:program:_files' 'key_file:file:_files'
elif [[ $PREFIX == -* ]]; then
  offers=(${(f)"$($words[1] --complete $words[2] 2>/dev/null | tr '\t' :)"})
  _describe option offers
else
  _directories
fi

#!/bin/bash
# tools/install-deps, on systems whose package managers are stand-ins.
source "$(dirname "$0")/lib.sh"

# stand_in NAME BODY
stand_in() {
  printf '#!/bin/bash\n%s\n' "$2" >"bin/$1"
  chmod +x "bin/$1"
}

# system [MANAGER]: the file `installed` holds its packages, and `calls` what it was told to do.
# shellcheck disable=SC2016
system() {
  local record='echo "${0##*/} $*" >>calls; [[ ! -e broken ]]' query='grep -qxF -- "${*: -1}" installed'
  mkdir -p bin
  ln -sf "$(command -v cat)" "$(command -v env)" "$(command -v grep)" bin/
  stand_in sudo 'exec "$@"'
  echo bash >installed
  : >calls
  case ${1-} in
    apt)
      stand_in apt-get '[[ $1 != --simulate ]] || exec grep -qxF "$3" offered; '"$record"
      stand_in dpkg-query "$query && echo installed"
      ;;
    dnf) stand_in dnf "$record" && stand_in rpm "$query" ;;
    pacman) stand_in pacman '[[ $1 != -T ]] || exec '"$query; $record" ;;
  esac
}

install_deps() { PATH=$SCRATCH/bin "$ROOT/tools/install-deps" "$@"; }

# lacks PACKAGE...: and has all the others that the tests need.
lacks() { { echo bash && install_deps --list tests | grep -vxF "${@/#/-e}"; } >present && mv present installed; }

dnf_gets_what_is_missing() {
  system dnf
  lacks rocksdb-devel gtest-devel
  expect_exit 0 install_deps
  expect_equal "$(cat calls)" 'dnf install -y --setopt=install_weak_deps=False rocksdb-devel'
  expect_exit 0 install_deps tests
  expect_output 'Installing rocksdb-devel gtest-devel'
  touch broken
  expect_exit 1 install_deps
}

pacman_gets_what_is_missing() {
  system pacman
  lacks fuse3 isa-l
  expect_exit 0 install_deps
  expect_equal "$(cat calls)" 'pacman -S --needed --noconfirm fuse3 isa-l'
  touch broken
  expect_exit 1 install_deps
  expect_output 'pacman -Syu'
}

apt_takes_the_clang_that_is_offered() {
  system apt
  : >offered
  expect_exit 0 install_deps sanitize
  expect_equal "$(sed -n 's/.*--no-install-recommends //p' calls)" 'clang libclang-rt-dev'
  printf '%s\n' clang-16 libclang-rt-16-dev >offered
  : >calls
  expect_exit 0 install_deps sanitize
  expect_equal "$(sed -n 's/.*--no-install-recommends //p' calls)" 'clang-16 libclang-rt-16-dev'
}

# shellcheck disable=SC2016
apt_starts_no_file_server() {
  system apt
  stand_in systemctl 'echo "systemctl $2" >>calls'
  lacks smbclient
  expect_exit 0 install_deps tests
  expect_exit 1 grep systemctl calls
  sed -i '/^samba$/d' installed
  expect_exit 0 install_deps tests
  expect_equal "$(tail -n 4 calls | sed 's/ -qq.* install .*//' | xargs)" \
    'systemctl mask apt-get systemctl unmask systemctl disable'
}

a_complete_system_is_left_alone() {
  local manager
  for manager in apt dnf pacman; do
    rm -rf bin
    system "$manager"
    lacks nothing
    expect_exit 0 install_deps tests
    expect_equal "$(cat calls "$OUT" "$ERR")" '' "calls and output with $manager"
  done
}

the_tools_of_another_system_are_not_used() {
  system apt
  system dnf
  stand_in dpkg-query 'exit 1'
  lacks libaio-devel
  expect_exit 0 install_deps
  expect_equal "$(cut -d ' ' -f 1 calls)" dnf
}

another_system_gets_a_list() {
  system
  expect_exit 0 install_deps
  expect_output 'RocksDB 7.8 or later' libfuse ISA-L
  expect_exit 1 grep GoogleTest <<<"$(cat "$ERR")"
  expect_exit 0 install_deps tests
  expect_output RocksDB GoogleTest
  expect_exit 2 install_deps everything
}

run_scenarios dnf_gets_what_is_missing pacman_gets_what_is_missing apt_takes_the_clang_that_is_offered \
  apt_starts_no_file_server a_complete_system_is_left_alone the_tools_of_another_system_are_not_used another_system_gets_a_list

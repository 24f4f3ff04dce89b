#!/bin/bash
# Installs the library below a scratch folder, and builds the example of docs/library.md against it.
#
# usage: tests/library/installed.sh BUILD COMPILER...
set -euo pipefail
root=$(realpath "$(dirname "$0")/../..") build=$(realpath "$1") compiler=("${@:2}")
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

fail() { echo "FAILED: $*" && exit 1; }

# block LANGUAGE: of the page.
block() { awk -v start="\`\`\`$1" '/^```/ { inside = $0 == start; next } inside' "$root/docs/library.md"; }

meson install -C "$build" --no-rebuild --quiet --tags codec,devel --destdir "$work/root"
PKG_CONFIG_LIBDIR=$(dirname "$(find root -name mendfs-codec.pc)")
export PKG_CONFIG_LIBDIR PKG_CONFIG_PATH='' PKG_CONFIG_SYSROOT_DIR=$work/root
export PKG_CONFIG_ALLOW_SYSTEM_CFLAGS=1 PKG_CONFIG_ALLOW_SYSTEM_LIBS=1
libdir=$work/$(dirname "$PKG_CONFIG_LIBDIR")
read -ra flags < <(pkg-config --cflags --libs mendfs-codec)

block c >example.c
for language in c:c99 c++:c++11; do
  "${compiler[@]}" -x "${language%:*}" "-std=${language#*:}" -pedantic -Wall -Wextra -Werror \
    example.c -o example "${flags[@]}"
  printed=$(LD_LIBRARY_PATH="$libdir" ./example)
  [[ $printed == "$(block text)" ]] || fail "as $language, the example printed '$printed'"
  echo "ok: the example as ${language#*:}"
done

needed=$(objdump -p example "$libdir/libmendfs-codec.so" | awk '$1 == "NEEDED" { print $2 }')
grep -qx 'libmendfs-codec\.so\.0' <<<"$needed" || fail "the example needs: $needed"
! grep -E 'fuse|rocksdb' <<<"$needed" || fail "the library needs those of the filesystem"
diff <(grep -ohE '\bmendfs_\w+\(' "$(find root -name codec.h)" | tr -d '(' | sort) \
  <(nm -D --defined-only "$libdir/libmendfs-codec.so" |
    awk '$2 != "A" { sub(/@.*/, ""); print $3 }' | sort) || fail "the exports are not the header's functions"
echo "ok: the soname and the exports"

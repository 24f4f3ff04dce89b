#pragma once

#include <cstdint>
#include <string_view>

#include "base/wire.h"

namespace mendfs {

// The first byte of every metadata key. docs/format gives the rest of each key, and its value.
enum class Table : uint8_t {
  commit = '#',  // fs/meta
  abandoned = 'A',

  code = 'C',  // fs/shard and fs/log
  census = 'H',
  kept_stripes = 'K',
  store_state = 'P',
  stripe = 'S',
  tail = 'T',
  usage = 'U',
  disk_errors = 'E',

  setting = 'O',  // fs/jobs

  tree_state = 'a',  // fs/tree
  back_link = 'b',
  cookie = 'c',
  entry = 'd',
  extent = 'e',
  inode = 'i',
  birth = 'n',
  orphan = 'o',
  reverse = 'r',
  xattr = 'x',

  dead_extent = 'f',  // fs/tree/history
  history = 'h',
  line = 'l',
  snapshot = 's',
  version = 'v',
  change = 'w',
};

inline Table table_of(std::string_view key) { return static_cast<Table>(key.front()); }

inline Encoder key_in(Table table) {
  Encoder key;
  key.u8(static_cast<uint8_t>(table));
  return key;
}

}  // namespace mendfs

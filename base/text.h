#pragma once

#include <cstdint>
#include <string>
#include <string_view>

namespace mendfs {

// Valid UTF-8 without control characters: any other byte becomes \xNN. Idempotent.
std::string printable(std::string_view bytes);

// The same, and also a backslash that would look like the start of \xNN becomes \x5c. So no two
// strings give the same text, as long as each is escaped only once.
std::string escaped(std::string_view bytes);
std::string unescaped(std::string_view text);

// A word that a shell reads back as these bytes, and that escaped() leaves as it is.
std::string shell_word(std::string_view bytes);

// "1 stripe", "2 stripes".
std::string counted(uint64_t count, std::string_view noun);

// "1.5 GiB".
std::string format_size(uint64_t bytes);

// "2026-01-31 12:00", in local time.
std::string format_time(int64_t unix_seconds);

// "512", "4k", "1.5G", "50MiB", "50MB/s". K, M, G and T are powers of 1024, as are KiB and its
// kin; KB and its kin are powers of 1000, as in coreutils. Throws EINVAL.
uint64_t parse_size(std::string_view text);

}  // namespace mendfs

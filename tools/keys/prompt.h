#pragma once

#include <optional>
#include <string>

#include "fs/crypt/secret.h"

namespace mendfs {

// Reads to the end, or with `one_line` to the first newline. Throws EFBIG beyond 1 MiB.
Secret read_secret(int fd, const std::string& what, bool one_line = false);

// Each of these gives nothing, at once, where this process has no terminal to itself.
// Throws EINTR for Ctrl-C.
std::optional<Secret> ask_secret(const std::string& prompt);
// An empty answer is a yes.
std::optional<bool> ask_yes(const std::string& question);

// Through systemd's password agents. Nothing if there are none, or they do not answer in time.
std::optional<Secret> ask_systemd(const std::string& prompt, const std::string& id);

}  // namespace mendfs

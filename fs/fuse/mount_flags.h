#pragma once

#include <string>
#include <string_view>
#include <vector>

namespace mendfs {

// Whether the word of -o sets or clears a flag of mount(2), as ro, nosuid and relatime do.
bool is_mount_flag(std::string_view word);

// The MS_ flags that the words leave, a later one overriding an earlier. Other words are skipped.
unsigned long mount_flags(const std::vector<std::string>& words);

}  // namespace mendfs

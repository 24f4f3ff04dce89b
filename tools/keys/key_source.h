#pragma once

#include <memory>
#include <string>

#include "fs/crypt/keyholder.h"

// Where a command gets keys from. A process that has seen one dumps no core.

namespace mendfs {

enum class Asking { never, terminal, terminal_or_systemd };

// Sets how this command unlocks its pool. A key file is read at once, and then nobody is asked.
void choose_key_source(const std::string& key_file, Asking asking);
std::shared_ptr<Keyholder> command_keyholder();

// From the file, or else typed twice. `flag` names the option that gives such a file.
Credential new_credential(const std::string& key_file, const char* flag);
Credential new_recovery_key();
// With the advice that goes with it.
void print_recovery_key(const Credential& key);

}  // namespace mendfs

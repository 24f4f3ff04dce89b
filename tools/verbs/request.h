#pragma once

#include <fmt/format.h>

#include <nlohmann/json.hpp>
#include <string>

#include "fs/control/service.h"
#include "tools/verbs/verbs.h"

// What the verbs that take POOL have in common.

namespace mendfs {

// Has the daemon serve the request if the pool is mounted, and serves it here otherwise, with a
// progress bar. Adds --limit and --no-wait to it. A refusal is thrown.
Json send_request(const Arguments& arguments, Json request);

// Sends the request for a job that moves data, and reports on it. Returns the exit status.
int run_job(const Arguments& arguments, const Json& request);

// Prints the notes and the verdict, or with --json the whole result. Its strings are escaped
// already. Returns the exit status.
int conclude(const Arguments& arguments, const Json& result);

// The first signal lets the pool close cleanly. A second one kills, which is safe too.
void catch_interrupts();
bool is_interrupted();

// The options with which a command opens a pool itself.
PoolOptions command_pool_options();

// Escapes its strings.
void print_json(Json object);
void print_buckets(const Json& result);
void print_lost_files(const Json& result);
std::string size_at(const Json& object, const char* key);

}  // namespace mendfs

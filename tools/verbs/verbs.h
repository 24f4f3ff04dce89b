#pragma once

#include <string>
#include <vector>

// One function a verb. Each returns its exit status, or throws Error if it could not run.

namespace mendfs {

// The command line, parsed. Each verb reads the fields that it has flags for.
struct Arguments {
  std::vector<std::string> paths;  // POOL, or DIR...
  bool json = false;
  bool quiet = false;

  std::string key_file;
  std::string new_key_file;
  bool encrypt = false;
  bool recovery_key = false;

  std::string code;
  int parity = 0;
  std::string shard_size;
  std::string compress;
  std::vector<std::string> ssds;

  std::vector<std::string> options;  // Of mount -o.
  bool foreground = false;
  bool helper = false;  // Run by mount(8) or umount(8).
  bool sloppy = false;
  bool fake = false;
  bool lazy = false;
  bool force = false;

  bool prometheus = false;
  std::string action;  // Of a verb that has several.

  std::string disk;
  std::vector<std::string> onto;
  std::string limit;
  bool no_wait = false;
  bool spare = false;
  bool ssd = false;
  bool accept_loss = false;

  bool repair = false;
  bool preen = false;  // Check only if the pool is known to be damaged.

  std::string to;
  std::string snapshot;

  std::string from;
  std::string resume;
};

int run_create(const Arguments& arguments);
int run_mount(const Arguments& arguments);
int run_unmount(const Arguments& arguments);
int run_status(const Arguments& arguments);
int run_rebuild(const Arguments& arguments);
int run_fsck(const Arguments& arguments);
int run_extract(const Arguments& arguments);
int run_add(const Arguments& arguments);
int run_remove(const Arguments& arguments);
int run_convert(const Arguments& arguments);
int run_set(const Arguments& arguments);
int run_snapshot(const Arguments& arguments);
int run_send(const Arguments& arguments);
int run_receive(const Arguments& arguments);
int run_upgrade(const Arguments& arguments);

}  // namespace mendfs

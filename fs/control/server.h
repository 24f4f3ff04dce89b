#pragma once

#include <functional>
#include <memory>
#include <string>

#include "fs/pool/parts.h"

// A client sends a request, and gets any number of {"progress": ...} and then one {"result": ...}.
// For a send or a receive, {"pipe": true} comes first, and then one end of a pipe for the stream.
// It may then send another. The requests are those of fs/control/service.h, and five more:
//
//   {"verb": "identify"}     result: {mountpoint, mount_id, members: [path], closing}
//   {"verb": "commit"}       result: {error}, as below.
//   {"verb": "unlock"}       ahead of a remount with rw. result: {error}, which is "" if it may go
//   on.
//   {"verb": "remounted"}    with "flags", those of mount(2). result: {}
//   {"verb": "await_close"}  progress: {closing}, at once and then several times a second.
//                            result, once the disks are free: {error}, which is "" if all is
//                            durable.

namespace mendfs {

// The names under which a daemon listens: one for its mount, and one for each online member.
std::string control_name_of_mount(const std::string& mount_id);
std::string control_name_of_member(const std::string& canonical_path);

struct RemountHooks {
  // Runs while no other request uses the pool, and may replace it. Returns why it stays read-only,
  // or "".
  std::function<std::string(Pool*& pool)> unlock;
  std::function<void(unsigned long flags)> remounted;
  MountHooks mount;  // For each pool that is served.
};

// Answers requests for a mounted pool, each connection in a thread of its own. Root, the daemon's
// user and the pool's owner may change it. Others may only ask for the status.
class ControlServer {
 public:
  // Clients can connect from now on, and are answered after start().
  ControlServer(Pool& pool, const std::string& mountpoint, RemountHooks hooks = {});
  ControlServer(const ControlServer&) = delete;
  ControlServer& operator=(const ControlServer&) = delete;
  ~ControlServer();

  // Follows the mount, which clients know by this name.
  void start(const std::string& mount_id);
  // Stops the pool's jobs and waits for the requests that use it. The Pool may then be destroyed.
  void release_pool();
  // Tells those who await the close that it will come. Any thread may call this.
  void announce_close();
  // Answers those who await the close. `error` is empty if all is durable.
  void report_closed(const std::string& error);

 private:
  class State;
  std::unique_ptr<State> state_;
};

}  // namespace mendfs

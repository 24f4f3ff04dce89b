// The command line. CLI11 is slow to compile, so no other file includes it.

#include <CLI/CLI.hpp>
#include <cstdio>
#include <functional>
#include <map>
#include <nlohmann/json.hpp>

#include "base/error.h"
#include "base/log.h"
#include "base/text.h"
#include "fs/disk/remote.h"
#include "tools/daemon/daemon.h"
#include "tools/keys/key_source.h"
#include "tools/verbs/codes.h"
#include "tools/verbs/key.h"
#include "tools/verbs/request.h"
#include "tools/verbs/verbs.h"

namespace mendfs {
namespace {

// The exit statuses of a verb that could not run.
struct Failure {
  int usage = 2;
  int error = 2;
};
constexpr Failure kFsckFailure = {.usage = 16, .error = 8};
constexpr Failure kMountHelperFailure = {.usage = 1, .error = 32};

// CLI11 reads "[a,b]" as a list, "[[aa]]" as "[a]", "{}" as no value, and "%%" and "++" as
// separators, though each can name a directory. A space at the end hides that from it. A word that
// has one gets another, so that unshielded() knows what to drop.
std::string shielded(std::string word) {
  if (word.ends_with(']') || word.ends_with("{}") || word.ends_with("%%") || word == "++" ||
      word.ends_with(' ')) {
    word += ' ';
  }
  return word;
}

std::string unshielded(std::string word) {
  if (word.ends_with(' ')) word.pop_back();
  return word;
}

bool is_helper(const std::string& program, const std::string& command) {
  return program == command + ".mendfs" || program == command + ".fuse.mendfs" ||
         program == command + ".fuseblk.mendfs";
}

class CommandLine {
 public:
  explicit CommandLine(const std::string& program) : app_("", program) {
    app_.set_version_flag("--version", "mendfs " MENDFS_VERSION);
    if (program == "mkfs.mendfs") {
      define_mkfs_helper();
    } else if (is_helper(program, "mount")) {
      define_mount_helper();
      if (program == "mount.fuseblk.mendfs") arguments_.options.emplace_back("syncfs");
    } else if (is_helper(program, "umount")) {
      define_umount_helper();
    } else if (is_helper(program, "fsck")) {
      define_fsck_helper();
    } else {
      define_verbs();
    }
    for (const auto& [app, verb] : verbs_) {
      if (app->get_subcommands({}).empty()) key_file_option(*app);
    }
  }

  int run(int argc, char** argv) {
    if (argc > 1 && std::string_view(argv[1]) == "--complete") {
      return print_completions(argc > 2 ? argv[2] : "");
    }
    std::vector<std::string> last_first;
    for (int i = argc - 1; i > 0; --i) last_first.push_back(shielded(argv[i]));
    try {
      app_.parse(last_first);
    } catch (const CLI::CallForHelp&) {
      fmt::print("{}", help());
      return 0;
    } catch (const CLI::Success& request) {
      return app_.exit(request);
    } catch (const CLI::ParseError& error) {
      std::string verb;
      for (const CLI::App* app = &chosen(); app != &app_; app = app->get_parent()) {
        verb.insert(0, " " + app->get_name());
      }
      log_error("{}. Try `{}{} --help`", error.what(), app_.get_name(), verb);
      return verbs_[&chosen()].failure.usage;
    }
    const Verb& verb = verbs_[&chosen()];
    try {
      // The file may be a pipe, which can be read only once.
      if (!arguments_.encrypt) choose_key_source(arguments_.key_file, Asking::terminal);
      const int status = verb.run(arguments_);
      if (std::fflush(stdout) != 0) fail_errno("cannot write to standard output");
      return status;
    } catch (const std::exception& error) {
      log_error("{}", error.what());
      if (arguments_.json)
        print_json({{"error", error.what()}, {"exit_status", verb.failure.error}});
      return verb.failure.error;
    }
  }

 private:
  using Run = std::function<int(const Arguments&)>;
  struct Verb {
    Run run;
    Failure failure;
    std::string example;
  };

  // The example is no footer, since newer releases of CLI11 would reflow it.
  std::string help() {
    std::string text = app_.help();
    text.erase(text.find_last_not_of('\n') + 1);
    return fmt::format("{}\n\nExample:\n  {}\n", text, verbs_[&chosen()].example);
  }

  // For the shells: the long flags of a verb, or without one the verbs too. Each line has a word, a
  // tab and a summary.
  int print_completions(const std::string& verb) const {
    const auto print = [](const std::string& word, const std::string& help) {
      fmt::print("{}\t{}\n", word, help.substr(0, help.find('\n')));
    };
    const CLI::App* app = verb.empty() ? &app_ : nullptr;
    for (const CLI::App* other : app_.get_subcommands({})) {
      if (verb.empty()) print(other->get_name(), other->get_description());
      if (other->check_name(verb)) app = other;
    }
    if (app == nullptr) return 2;
    for (const CLI::Option* option : app->get_options()) {
      for (const std::string& name : option->get_lnames())
        print("--" + name, option->get_description());
    }
    return 0;
  }

  CLI::App& chosen() {
    CLI::App* app = &app_;
    while (!app->get_subcommands().empty()) app = app->get_subcommands().front();
    return *app;
  }

  CLI::App& define(CLI::App& app, const char* summary, const char* example, Run run,
                   Failure failure = {}) {
    app.description(summary);
    verbs_[&app] = {std::move(run), failure, example};
    return app;
  }
  CLI::App& verb(const char* name, const char* summary, const char* example, Run run,
                 Failure failure = {}) {
    return define(*app_.add_subcommand(name)->group("Verbs"), summary, example, std::move(run),
                  failure);
  }

  // Every option that takes words is made by one of these two.
  static CLI::Option* option(CLI::App& app, const char* name, std::string& value,
                             const char* help) {
    return app.add_option_function<std::string>(
        name, [&value](const std::string& given) { value = unshielded(given); }, help);
  }
  static CLI::Option* option(CLI::App& app, const char* name, std::vector<std::string>& values,
                             const char* help) {
    const auto take = [&values](const std::vector<std::string>& given) {
      for (const std::string& word : given) values.push_back(unshielded(word));
    };
    return app.add_option_function<std::vector<std::string>>(name, take, help);
  }

  static CLI::Option* text(CLI::App& app, const char* name, const char* type, std::string& value,
                           const char* help) {
    const auto filled = [](const std::string& given) { return given.empty() ? "it is empty" : ""; };
    return option(app, name, value, help)->type_name(type)->check(filled);
  }
  // One value for each use of the flag, so that it does not swallow the paths that follow.
  static CLI::Option* list(CLI::App& app, const char* name, const char* type,
                           std::vector<std::string>& values, const char* help) {
    return option(app, name, values, help)->type_name(type)->allow_extra_args(false);
  }
  CLI::Option* paths(CLI::App& app, const char* name, const char* help) {
    return option(app, name, arguments_.paths, help)->type_name("")->required();
  }
  static void ignore_flags(CLI::App& app, const char* names) {
    app.add_flag(names)->description("Accepted and ignored");
  }
  CLI::Option* json_flag(CLI::App& app) {
    return app.add_flag("--json", arguments_.json, "Print one JSON object");
  }
  void key_file_option(CLI::App& app) {
    text(app, "--key-file", "FILE", arguments_.key_file,
         "Holds the key or passphrase of an encrypted pool");
  }
  CLI::Option* pool_options(CLI::App& app) {
    paths(app, "POOL", "The mount point, or one or more member directories");
    return json_flag(app);
  }
  void job_options(CLI::App& app) {
    pool_options(app);
    const auto is_rate = [](const std::string& given) -> std::string {
      try {
        parse_size(given);
        return "";
      } catch (const Error& error) {
        return error.what();
      }
    };
    text(app, "--limit", "RATE", arguments_.limit, "At most this many bytes a second, such as 50M")
        ->check(is_rate);
    app.add_flag("--no-wait", arguments_.no_wait, "Leave the job to the daemon of a mounted pool");
  }
  static CLI::Option* parity_option(CLI::App& app, int& parity) {
    return app.add_option("--parity", parity, "How many disks may be lost")
        ->type_name("M")
        ->check(CLI::Range(1, 254).description(""));
  }
  void create_options(CLI::App& app) {
    paths(app, "DIR", "Empty directories, one for each disk");
    parity_option(app, arguments_.parity)
        ->excludes(text(app, "--code", "SPEC", arguments_.code,
                        "The code, such as 4+2: see `mendfs codes`"));
    text(app, "--shard-size", "SIZE", arguments_.shard_size, "Each disk's part of a stripe (32M)");
    text(app, "--compress", "METHOD", arguments_.compress,
         "off (the default), lz4, or zstd[:LEVEL]");
    list(app, "--ssd", "DIR", arguments_.ssds, "An empty directory on an SSD, for metadata only");
    CLI::Option* encrypt = app.add_flag("--encrypt", arguments_.encrypt,
                                        "Encrypt it, with a passphrase or --key-file");
    app.add_flag("--recovery-key", arguments_.recovery_key, "Also make and print a recovery key")
        ->needs(encrypt);
    app.add_flag("-q,--quiet", arguments_.quiet, "Print warnings only");
    json_flag(app);
  }
  void mount_options(CLI::App& app) {
    paths(app, "PATH", "Members, as DIR... or DIR:DIR:..., and then the mount point");
    list(app, "-o,--options", "OPTIONS", arguments_.options,
         "ro, remount, allow_other, syncfs, degraded, wait=SECONDS, timeout=SECONDS,\n"
         "grace=SECONDS, memory=SIZE, notify=PROGRAM, key_file=FILE and others: see "
         "mount.mendfs(8)");
  }
  void unmount_options(CLI::App& app) {
    paths(app, "MOUNTPOINT", "Where the pool is mounted")->expected(1);
    app.add_flag("-l,--lazy", arguments_.lazy, "Detach it even if it is busy, and do not wait");
  }

  void define_verbs() {
    define(app_, "One filesystem over several disks, which survives the loss of some.",
           "mendfs create /mnt/disk[1-6]\n  mendfs mount /mnt/disk[1-6] /srv/pool\n\n"
           "Each verb has its own --help. The manual is mendfs(1).",
           [this](const Arguments&) {
             fmt::print(stderr, "{}", help());
             return 2;
           });
    app_.require_subcommand(0, 1);
    define_pool_verbs();
    define_job_verbs();
    define_key();
    define_transfer_verbs();
    define_codes();
  }

  void define_pool_verbs() {
    create_options(verb("create", "Make a pool of empty directories",
                        "mendfs create --parity 2 /mnt/disk[1-6]", run_create));

    CLI::App& mount = verb("mount", "Mount a pool",
                           "mendfs mount -o allow_other /mnt/disk[1-6] /srv/pool", run_mount);
    mount_options(mount);
    mount.add_flag("-f,--foreground", arguments_.foreground, "Stay here and log to the terminal");

    unmount_options(*verb("unmount",
                          "Unmount, and wait until all is durable and the disks are free",
                          "mendfs unmount /srv/pool", run_unmount)
                         .alias("umount"));

    CLI::App& status = verb("status", "Show the health of a pool, and what to do next",
                            "mendfs status /srv/pool", run_status);
    pool_options(status)->excludes(status.add_flag("--prometheus", arguments_.prometheus,
                                                   "Print metrics for the node exporter"));

    CLI::App& set = verb("set", "Show or change the settings of a pool",
                         "mendfs set /srv/pool compress=zstd", run_set);
    paths(set, "POOL", "The mount point or member directories, and then any NAME=VALUE");
    json_flag(set);

    CLI::App& snapshot =
        verb("snapshot", "Create, list, delete, roll back to or compare snapshots",
             "mendfs snapshot create /srv/pool [NAME]\n  mendfs snapshot list /srv/pool\n"
             "  mendfs snapshot delete /srv/pool NAME\n  mendfs snapshot rollback /srv/pool NAME\n"
             "  mendfs snapshot diff /srv/pool OLD [NEW]",
             run_snapshot);
    option(snapshot, "ACTION", arguments_.action, "create, list, delete, rollback or diff")
        ->type_name("")
        ->required()
        ->check(CLI::IsMember({"create", "list", "delete", "rollback", "diff"}).description(""));
    paths(snapshot, "POOL", "The mount point or member directories, and then any names");
    json_flag(snapshot);

    CLI::App& extract = verb("extract", "Copy all files out, without FUSE and writing to no member",
                             "mendfs extract /mnt/disk[1-6] --to /mnt/rescue", run_extract);
    pool_options(extract);
    text(extract, "--to", "DIR", arguments_.to, "An empty or new directory")->required();
    text(extract, "--snapshot", "NAME", arguments_.snapshot, "Copy this one, not the live files");
  }

  void define_job_verbs() {
    CLI::App& rebuild = verb("rebuild", "Restore full redundancy",
                             "mendfs rebuild /srv/pool --onto /mnt/disk7", run_rebuild);
    job_options(rebuild);
    list(rebuild, "--onto", "DIR", arguments_.onto, "An empty directory to replace a lost disk");
    rebuild.add_flag("--accept-loss", arguments_.accept_loss,
                     "Go on with more disks gone than the pool tolerates");

    CLI::App& fsck = verb("fsck", "Check all data and metadata; on a mounted pool, the scrub",
                          "mendfs fsck /srv/pool --repair", run_fsck, kFsckFailure);
    job_options(fsck);
    CLI::Option* repair = fsck.add_flag("--repair", arguments_.repair, "Mend what can be mended");
    fsck.add_flag("--accept-loss", arguments_.accept_loss,
                  "Make the newest state that is left the pool")
        ->needs(repair);

    CLI::App& add =
        verb("add", "Take a disk into a pool", "mendfs add /srv/pool --disk /mnt/disk7", run_add);
    job_options(add);
    text(add, "--disk", "DIR", arguments_.disk, "An empty directory")->required();
    CLI::Option* spare =
        add.add_flag("--spare", arguments_.spare, "Keep it empty until a disk is lost");
    add.add_flag("--ssd", arguments_.ssd, "Give it a replica of the metadata, and no shards")
        ->excludes(spare);

    CLI::App& remove =
        verb("remove", "Drain a disk and drop it from a pool",
             "mendfs remove /srv/pool --disk /mnt/disk2 --onto /mnt/disk7", run_remove);
    job_options(remove);
    text(remove, "--disk", "DIR", arguments_.disk, "The member to drain")->required();
    list(remove, "--onto", "DIR", arguments_.onto, "An empty directory to take its place")
        ->expected(1);

    CLI::App& convert = verb("convert", "Change the code, or apply the settings to old data",
                             "mendfs convert /srv/pool --code 6+3", run_convert);
    job_options(convert);
    text(convert, "--code", "SPEC", arguments_.code, "The new code: see `mendfs codes`");

    pool_options(verb("upgrade", "Give an older pool the format of a new one",
                      "mendfs upgrade /srv/pool", run_upgrade));
  }

  void define_key() {
    CLI::App& key = verb("key", "Add, remove or list the keys of an encrypted pool",
                         "mendfs key list /srv/pool", nullptr);
    key.require_subcommand(1);
    CLI::App& add =
        define(*key.add_subcommand("add"), "Let one more passphrase or key file open the pool",
               "mendfs key add /srv/pool --new-key-file /etc/pool.key", run_key_add);
    pool_options(add);
    CLI::Option* file = text(add, "--new-key-file", "FILE", arguments_.new_key_file,
                             "Holds the new key or passphrase");
    add.add_flag("--recovery-key", arguments_.recovery_key, "Make and print a recovery key")
        ->excludes(file);
    CLI::App& remove =
        define(*key.add_subcommand("remove"), "Remove a key slot, other than the last",
               "mendfs key remove /srv/pool 2", run_key_remove);
    paths(remove, "POOL", "The mount point or member directories, and then SLOT");
    json_flag(remove);
    pool_options(define(*key.add_subcommand("list"), "Show the key slots",
                        "mendfs key list /srv/pool", run_key_list));
  }

  void define_transfer_verbs() {
    CLI::App& send =
        verb("send", "Write a snapshot to standard output, for another pool",
             "mendfs send /srv/pool tuesday --from monday | ssh backup mendfs receive /srv/backup",
             run_send);
    paths(send, "POOL", "The mount point or member directories, and then the snapshot");
    text(send, "--from", "SNAPSHOT", arguments_.from, "Only what has changed since this snapshot");
    text(send, "--resume", "TOKEN", arguments_.resume, "Go on where a receive was interrupted");

    pool_options(verb("receive", "Take a snapshot of another pool from standard input",
                      "mendfs receive /srv/backup </mnt/usb/monday.stream", run_receive));
  }

  void define_codes() {
    CLI::App& codes = verb("codes", "Compare the codes that fit, or explain one",
                           "mendfs codes --disks 6\n  mendfs codes st:k=4,m=2,alpha=8",
                           [this](const Arguments& arguments) {
                             codes_.json = arguments.json;
                             return run_codes(codes_);
                           });
    option(codes, "SPEC", codes_.spec, "The code to explain")->type_name("");
    codes.add_option("--disks", codes_.disks, "Rank the codes for this many disks")->type_name("N");
    parity_option(codes, codes_.parity);
    json_flag(codes);
  }

  // The helpers take the flags that mkfs(8), mount(8), umount(8) and fsck(8) pass on.

  void define_mkfs_helper() {
    create_options(define(app_, "Make a mendfs pool",
                          "mkfs -t mendfs /mnt/disk1:/mnt/disk2:/mnt/disk3", run_create));
    ignore_flags(app_, "-v,-V,-f,-F,-c");
  }

  void define_mount_helper() {
    mount_options(define(app_, "Mount a mendfs pool",
                         "mount -t mendfs /mnt/disk1:/mnt/disk2:/mnt/disk3 /srv/pool", run_mount,
                         kMountHelperFailure));
    arguments_.helper = true;
    app_.add_flag("-s", arguments_.sloppy, "Ignore unknown options");
    app_.add_flag("-f", arguments_.fake, "Check the options, and do not mount");
    app_.add_flag_callback(
        "-r", [this] { arguments_.options.emplace_back("ro"); }, "Mount read-only");
    text(app_, "-t", "TYPE", ignored_, "Accepted and ignored");
    ignore_flags(app_, "-n,-v,-w");
  }

  void define_umount_helper() {
    unmount_options(define(app_, "Unmount a mendfs pool", "umount /srv/pool", run_unmount,
                           kMountHelperFailure));
    arguments_.helper = true;
    app_.add_flag("-f", arguments_.force, "Abort the requests that are under way");
    text(app_, "-t", "TYPE", ignored_, "Accepted and ignored");
    ignore_flags(app_, "-n,-v,-r,-c");
  }

  void define_fsck_helper() {
    const auto run = [this](Arguments arguments) {
      const bool automatic = app_.count("-p") > 0;
      arguments.repair = (arguments.repair || automatic) && app_.count("-n") == 0;
      arguments.preen = automatic && app_.count("-f") == 0;
      return run_fsck(arguments);
    };
    job_options(
        define(app_, "Check a mendfs pool", "fsck.mendfs -y /mnt/disk[1-6]", run, kFsckFailure));
    app_.add_flag("-y,--repair", arguments_.repair, "Mend what can be mended");
    app_.add_flag("-n")->description("Change nothing (the default)");
    app_.add_flag("-p,-a")->description("As -y, but only if the pool is known to be damaged");
    app_.add_flag("-f")->description("With -p, check in any case");
    text(app_, "-C", "FD", ignored_, "Accepted and ignored");
    ignore_flags(app_, "-r,-v,-V,-T");
  }

  CLI::App app_;
  std::map<CLI::App*, Verb> verbs_;
  Arguments arguments_;
  CodesRequest codes_;
  std::string ignored_;
};

}  // namespace
}  // namespace mendfs

int main(int argc, char** argv) try {
  mendfs::prepare_process();
  const std::string path = argc > 0 ? argv[0] : "mendfs";
  // For the type fuse.mendfs, mount.fuse(8) runs `mendfs SOURCE MOUNTPOINT -o OPTIONS`.
  const bool from_mount_fuse =
      argc == 5 && (argv[1][0] == '/' || argv[1][0] == ':' || mendfs::is_bucket(argv[1])) &&
      std::string_view(argv[3]) == "-o";
  return mendfs::CommandLine(from_mount_fuse ? "mount.mendfs" : path.substr(path.rfind('/') + 1))
      .run(argc, argv);
} catch (const std::exception& error) {
  mendfs::log_message(mendfs::LogLevel::error, error.what());
  return 2;
}

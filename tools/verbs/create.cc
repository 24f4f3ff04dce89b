#include <cmath>
#include <numeric>

#include "base/error.h"
#include "base/log.h"
#include "base/text.h"
#include "codec/advice/comparison.h"
#include "fs/bucket/member_io.h"
#include "fs/pool/ssds.h"
#include "tools/daemon/mount_table.h"
#include "tools/keys/key_source.h"
#include "tools/keys/prompt.h"
#include "tools/print/words.h"
#include "tools/verbs/request.h"

namespace mendfs {
namespace {

// What the repair of one shard reads, on average, as a share of what Reed-Solomon reads.
double repair_share(const Code& code) {
  size_t cells = 0;
  std::vector<Slot> wanted(static_cast<size_t>(code.rows()));
  for (int shard = 0; shard < code.n(); ++shard) {
    std::iota(wanted.begin(), wanted.end(), static_cast<Slot>(shard * code.rows()));
    cells += code.decode_plan(wanted, shard_bit(shard))->reads().size();
  }
  return static_cast<double>(cells) / code.n() / static_cast<double>(code.data_cells().size());
}

// Returns the recovery key, if one is wanted.
std::optional<Credential> make_keys(const Arguments& arguments, CreateOptions& options) {
  if (!arguments.encrypt) {
    if (!arguments.key_file.empty()) fail(EINVAL, "--key-file needs --encrypt");
    return std::nullopt;
  }
  const Credential first = new_credential(arguments.key_file, "--key-file");
  const SharedKeys keys = options.members.keys = Keys::generate();
  options.key_slots = {wrap_keys(*keys, first, first.kind())};
  const char* offer = "Make a recovery key too, in case the passphrase is forgotten?";
  if (!arguments.recovery_key && !(arguments.key_file.empty() && ask_yes(offer) == true)) {
    return std::nullopt;
  }
  Credential recovery = new_recovery_key();
  options.key_slots.push_back(wrap_keys(*keys, recovery, KeyKind::recovery));
  return recovery;
}

void explain(const CreatedPool& pool, const Arguments& arguments, const CreateOptions& options) {
  const Code& code = *pool.code;
  const double usable = static_cast<double>(code.data_cells().size()) / (code.n() * code.rows());
  const double share = repair_share(code);
  print_line(
      fmt::format("Created a pool of {} disks with the code {}.", pool.paths.size(), code.spec()));
  print_line(fmt::format("  It survives the loss of any {}, and of no more.",
                         counted(code.tolerates(), "disk")));
  print_line(fmt::format("  Files can fill {:.0f}% of the space: about {}.", 100 * usable,
                         format_size(pool.usable_bytes)));
  print_line(share < 1
                 ? fmt::format("  Rebuilding a disk reads {:.0f}% of what Reed-Solomon reads.",
                               std::round(100 * share))
                 : "  Rebuilding a disk reads 100% of what Reed-Solomon reads.");
  if (!pool.ssds.empty()) {
    print_line(fmt::format("  Its metadata is on {}. {}", counted(pool.ssds.size(), "SSD"),
                           ssd_benefit(static_cast<int>(pool.ssds.size()), code.tolerates() + 1)));
  }
  if (options.members.keys) {
    print_line(
        fmt::format("  It is encrypted with {}. Without a key, nothing can be saved from it.",
                    algorithm_name(options.members.keys->algorithm())));
  }
  if (options.key_slots.size() == 1) {
    print_line("  For a recovery key as well, run `mendfs key add POOL --recovery-key`.");
  }
  std::string command = "mendfs mount";
  if (!arguments.key_file.empty()) command += " --key-file " + shell_word(arguments.key_file);
  for (const std::string& path : pool.paths) (command += ' ') += shell_word(path);
  for (const std::string& path : pool.ssds) (command += ' ') += shell_word(path);
  print_line("Next: " + command + " MOUNTPOINT");
}

}  // namespace

int run_create(const Arguments& arguments) {
  CreateOptions options;
  options.members.io = member_io();
  options.spec = arguments.code;
  options.parity = arguments.parity;
  if (!arguments.ssds.empty()) options.ssds = split_members(arguments.ssds);
  if (!arguments.shard_size.empty()) options.shard_bytes = parse_size(arguments.shard_size);
  if (!arguments.compress.empty()) options.compression = Compression::parse(arguments.compress);
  const std::optional<Credential> recovery = make_keys(arguments, options);
  CreatedPool pool = Pool::create(split_members(arguments.paths), options);
  if (std::string caveat = pool_caveat(pool.code->construction().layout); !caveat.empty()) {
    pool.warnings.push_back(std::move(caveat));
  }
  for (const std::string& warning : pool.warnings) log_warning("warning: {}", warning);
  if (arguments.json) {
    print_json({{"code", pool.code->spec()},
                {"n", pool.code->n()},
                {"k", pool.code->k()},
                {"tolerates", pool.code->tolerates()},
                {"usable_bytes", pool.usable_bytes},
                {"compress", options.compression.text()},
                {"disks", pool.paths},
                {"ssds", pool.ssds},
                {"encrypted", arguments.encrypt},
                {"recovery_key", recovery ? Json(recovery->given().text()) : Json()},
                {"notes", pool.warnings}});
  } else if (!arguments.quiet) {
    explain(pool, arguments, options);
  }
  if (recovery && !arguments.json) print_recovery_key(*recovery);
  return 0;
}

}  // namespace mendfs

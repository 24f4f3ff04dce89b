#include "base/text.h"
#include "tools/keys/key_source.h"
#include "tools/print/words.h"
#include "tools/verbs/request.h"

namespace mendfs {
namespace {

void print_findings(const Json& result) {
  const Json problems = result.value("problems", Json::array());
  for (const Json& problem : problems) {
    print_line(fmt::format("{}: {}", problem.value("repaired", false) ? "repaired" : "error",
                           problem.value("what", "")));
  }
  const auto errors = result.value("errors", size_t{0});
  if (errors > problems.size())
    print_line(fmt::format("... and {} more", errors - problems.size()));
  print_lost_files(result);
  if (result.value("running", false)) return;
  print_line(fmt::format(
      "Checked {} and read {} in {}.", counted(result.value("stripes", uint64_t{0}), "stripe"),
      size_at(result, "bytes_read"), format_duration(result.value("seconds", uint64_t{0}))));
  print_buckets(result);
}

}  // namespace

int run_fsck(const Arguments& arguments) {
  // A pool needs no check after a crash, and reading every disk would hold up a boot for hours.
  if (arguments.preen) {
    if (arguments.key_file.empty()) choose_key_source({}, Asking::never);
    const std::string state = send_request(arguments, {{"verb", "status"}}).at("state");
    if (state == "locked") {
      print_line("The pool is encrypted. No check is needed to mount; -f and a key force one.");
      return 0;
    }
    if (state != "damaged") {
      print_line(fmt::format("The pool is {}. No check is needed to mount; -f forces one.", state));
      return 0;
    }
  }
  const Json result = send_request(
      arguments,
      {{"verb", "fsck"}, {"repair", arguments.repair}, {"accept_loss", arguments.accept_loss}});
  if (!arguments.json) print_findings(result);
  return conclude(arguments, result);
}

}  // namespace mendfs

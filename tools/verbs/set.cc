#include <algorithm>
#include <filesystem>

#include "base/error.h"
#include "fs/pool/settings.h"
#include "tools/print/words.h"
#include "tools/verbs/request.h"

namespace mendfs {
namespace {

// A path may hold an equals sign too, and is then written with a slash before it.
bool is_assignment(const std::string& word) {
  const size_t sign = word.find_first_of("=/");
  return sign != std::string::npos && word[sign] == '=';
}

}  // namespace

int run_set(const Arguments& arguments) {
  Arguments pool = arguments;
  const auto first = std::find_if(pool.paths.begin() + 1, pool.paths.end(), is_assignment);
  Settings given;
  for (auto word = first; word != pool.paths.end(); ++word) {
    const size_t sign = word->find('=');
    if (sign == std::string::npos) fail(EINVAL, "expected NAME=VALUE, and got '{}'", *word);
    given.emplace_back(word->substr(0, sign), word->substr(sign + 1));
  }
  pool.paths.erase(first, pool.paths.end());
  if (pool.paths.size() == 1 && is_assignment(pool.paths[0]) &&
      !std::filesystem::exists(pool.paths[0])) {
    fail(EINVAL, "name the pool first, as in `mendfs set POOL {}`", pool.paths[0]);
  }

  Json request{{"verb", "set"}};
  for (const auto& [name, value] : checked_settings(given)) request["settings"][name] = value;
  const Json result = send_request(pool, request);
  if (arguments.json) return conclude(arguments, result);
  for (const Json& note : result.at("notes")) print_line("Note: " + note.get<std::string>());
  for (const auto& setting : result.at("settings").items()) {
    print_line(setting.key() + "=" + setting.value().get<std::string>());
  }
  return 0;
}

}  // namespace mendfs

#include "fs/bucket/profile.h"

#include <fcntl.h>
#include <pwd.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cctype>
#include <filesystem>

#include "base/bytes.h"
#include "base/descriptor.h"
#include "base/error.h"

namespace mendfs {
namespace {

constexpr std::string_view kBlanks = " \t\r";
constexpr size_t kMostAwsFileBytes = 16 * kMiB;

std::string_view trimmed(std::string_view text) {
  text.remove_prefix(std::min(text.size(), text.find_first_not_of(kBlanks)));
  return text.substr(0, text.find_last_not_of(kBlanks) + 1);
}

std::string_view unquoted(std::string_view text) {
  const bool quoted = text.size() >= 2 && text.front() == text.back() &&
                      (text.front() == '"' || text.front() == '\'');
  return quoted ? text.substr(1, text.size() - 2) : text;
}

// Within a line, a comment begins only after a blank.
std::string_view without_comment(std::string_view line) {
  for (size_t at = 0; at < line.size(); ++at) {
    const bool after_blank = at == 0 || kBlanks.find(line[at - 1]) != std::string_view::npos;
    if (after_blank && (line[at] == '#' || line[at] == ';')) return line.substr(0, at);
  }
  return line;
}

// [profile  "a b"] is [profile a b].
std::string section_name(std::string_view text) {
  const size_t blank = text.find_first_of(kBlanks);
  if (blank == std::string_view::npos) return std::string(text);
  return fmt::format("{} {}", text.substr(0, blank), unquoted(trimmed(text.substr(blank))));
}

std::string lower_case(std::string_view text) {
  std::string lower(text);
  for (char& letter : lower) letter = static_cast<char>(std::tolower(static_cast<uint8_t>(letter)));
  return lower;
}

std::string value_in(const AwsValues& values, std::string_view name) {
  const auto found = values.find(name);
  return found == values.end() ? "" : found->second;
}

std::string first_of(std::initializer_list<std::string> choices) {
  const auto* found = std::ranges::find_if_not(choices, &std::string::empty);
  return found == choices.end() ? "" : *found;
}

// The daemon leaves its working directory.
std::string anchored(const std::string& path, const AwsValues& environment) {
  if (path.starts_with("~/")) return value_in(environment, "HOME") + path.substr(1);
  return path.empty() || path.starts_with('/') ? path : value_in(environment, "PWD") + "/" + path;
}

std::map<std::string, AwsValues> read_aws_file(const std::string& path) {
  const Descriptor file(::open(path.c_str(), O_RDONLY | O_CLOEXEC));
  if (!file && (errno == ENOENT || errno == ENOTDIR)) return {};
  if (!file) fail_errno("cannot read " + path);
  std::string text;
  std::array<char, kBlockBytes> block{};
  while (const ssize_t got = TEMP_FAILURE_RETRY(::read(file.get(), block.data(), block.size()))) {
    if (got < 0) fail_errno("cannot read " + path);
    text.append(block.data(), got);
    if (text.size() > kMostAwsFileBytes) fail(EINVAL, "{} is too large for an AWS file", path);
  }
  return parse_aws_file(text, path);
}

bool is_visible(std::string_view text) {
  return std::ranges::all_of(text, [](char letter) { return letter > ' ' && letter <= '~'; });
}

std::string checked_endpoint(std::string url, const std::string& whose) {
  while (url.ends_with('/')) url.pop_back();
  const size_t scheme = url.find("://");
  const std::string kind = lower_case(url.substr(0, scheme));
  if (scheme == std::string::npos || (kind != "http" && kind != "https") || !is_visible(url) ||
      url[scheme + 3] == '/' || url.find_first_of("@?#\\") != std::string::npos) {
    fail(EINVAL, "the endpoint of {} is not of the form https://HOST[:PORT] or http://HOST[:PORT]",
         whose);
  }
  return kind + url.substr(scheme);
}

void check_credentials(const Credentials& keys, const AwsValues& profile, const std::string& whose,
                       const std::string& file) {
  if (!is_visible(keys.key_id + keys.secret + keys.session_token)) {
    fail(EINVAL, "a key of {} holds a blank, or a character that is not ASCII", whose);
  }
  if (profile.contains("role_arn")) {
    fail(EINVAL, "{} has role_arn, but mendfs contacts only the store: give it keys of its own",
         whose);
  }
  if (!keys.key_id.empty() && !keys.secret.empty()) return;
  for (const char* source : {"credential_process", "sso_session", "sso_start_url"}) {
    if (!profile.contains(source)) continue;
    fail(EINVAL, "{} has {}, which mendfs does not use: put its keys into {}", whose, source, file);
  }
  fail(EACCES, "{} has no {}: put it into {}", whose,
       keys.key_id.empty() ? "aws_access_key_id" : "aws_secret_access_key", file);
}

}  // namespace

std::string Profile::url_of(const std::string& bucket) const {
  // A certificate's wildcard covers no name with a dot.
  if (!bucket_in_host || bucket.find_first_of("._") != std::string::npos) {
    return endpoint + "/" + bucket;
  }
  return std::string(endpoint).insert(endpoint.find("://") + 3, bucket + ".");
}

std::map<std::string, AwsValues> parse_aws_file(std::string_view text, const std::string& path) {
  if (text.find('\0') != std::string_view::npos) fail(EINVAL, "{} is not in UTF-8", path);
  if (text.starts_with("\xef\xbb\xbf")) text.remove_prefix(3);
  std::map<std::string, AwsValues> sections;
  AwsValues* section = nullptr;
  std::string parent;  // A name without a value, below which deeper lines are nested.
  size_t parent_depth = 0;
  for (int number = 1; !text.empty(); ++number) {
    const std::string_view whole = text.substr(0, text.find_first_of("\r\n"));
    text.remove_prefix(whole.size());
    text.remove_prefix(text.starts_with("\r\n") ? 2 : std::min<size_t>(text.size(), 1));
    const std::string_view line = trimmed(without_comment(whole));
    if (line.empty()) continue;
    if (line.starts_with('[') && line.ends_with(']')) {
      section = &sections[section_name(trimmed(line.substr(1, line.size() - 2)))];
      parent.clear();
      continue;
    }
    const size_t sign = line.find_first_of("=:");
    if (section == nullptr || sign == 0 || sign == std::string_view::npos) {
      fail(EINVAL, "line {} of {} is neither [PROFILE] nor NAME = VALUE below one", number, path);
    }
    const std::string name = lower_case(trimmed(line.substr(0, sign)));
    const std::string_view value = unquoted(trimmed(line.substr(sign + 1)));
    const size_t depth = whole.find_first_not_of(kBlanks);
    if (!parent.empty() && depth > parent_depth) {
      (*section)[fmt::format("{}.{}", parent, name)] = value;
      continue;
    }
    (*section)[name] = value;
    parent = value.empty() ? name : "";
    parent_depth = depth;
  }
  return sections;
}

AwsValues aws_environment() {
  AwsValues values;
  for (char** entry = environ; *entry != nullptr; ++entry) {
    const std::string_view text = *entry;
    const size_t sign = text.find('=');
    if (sign != std::string_view::npos && (text.starts_with("AWS_") || text.starts_with("HOME="))) {
      values.emplace(text.substr(0, sign), text.substr(sign + 1));
    }
  }
  if (values["HOME"].empty()) {
    passwd user{};
    passwd* found = nullptr;
    std::array<char, 4 * kBlockBytes> strings{};
    ::getpwuid_r(::geteuid(), &user, strings.data(), strings.size(), &found);
    if (found != nullptr) values["HOME"] = user.pw_dir;
  }
  std::error_code ignored;
  values["PWD"] = std::filesystem::current_path(ignored);
  return values;
}

Profile load_profile(const std::string& name, const AwsValues& environment) {
  const auto variable = [&](const char* which) { return value_in(environment, which); };
  const std::string chosen =
      first_of({name, variable("AWS_PROFILE"), variable("AWS_DEFAULT_PROFILE"), "default"});
  const std::string whose = fmt::format("the profile '{}'", chosen);
  const std::string config_path =
      anchored(first_of({variable("AWS_CONFIG_FILE"), "~/.aws/config"}), environment);
  const std::string keys_path = anchored(
      first_of({variable("AWS_SHARED_CREDENTIALS_FILE"), "~/.aws/credentials"}), environment);
  auto config = read_aws_file(config_path);
  auto keys = read_aws_file(keys_path);
  if (chosen != "default" && !config.contains("profile " + chosen) && !keys.contains(chosen)) {
    fail(EINVAL, "there is no [profile {0}] in {1}, and no [{0}] in {2}", chosen, config_path,
         keys_path);
  }
  // Without its endpoint, the profile would lead to AWS.
  if (chosen != "default" && config.contains(chosen) && !config.contains("profile " + chosen)) {
    fail(EINVAL, "write [profile {0}] for [{0}] in {1}", chosen, config_path);
  }
  AwsValues values = keys[chosen];
  values.merge(config["profile " + chosen]);
  if (chosen == "default") values.merge(config[chosen]);
  const auto own = [&](const char* which) { return value_in(values, which); };
  // Members with profiles of their own must not all be led to one place by a variable.
  const auto setting = [&](const std::string& of_profile, const std::string& of_environment) {
    return name.empty() ? first_of({of_environment, of_profile})
                        : first_of({of_profile, of_environment});
  };

  Profile profile;
  profile.region = first_of(
      {setting(own("region"), first_of({variable("AWS_REGION"), variable("AWS_DEFAULT_REGION")})),
       "us-east-1"});
  if (!std::ranges::all_of(profile.region, [](unsigned char letter) {
        return std::isalnum(letter) != 0 || letter == '-' || letter == '_';
      })) {
    fail(EINVAL, "the region of {} may hold only letters, digits and dashes", whose);
  }
  const std::string services = "services " + own("services");
  if (!own("services").empty() && !config.contains(services)) {
    fail(EINVAL, "there is no [{}] in {}", services, config_path);
  }
  const std::string endpoint =
      setting(first_of({value_in(config[services], "s3.endpoint_url"), own("s3.endpoint_url"),
                        own("endpoint_url")}),
              first_of({variable("AWS_ENDPOINT_URL_S3"), variable("AWS_ENDPOINT_URL")}));
  const std::string style = own("s3.addressing_style");
  profile.bucket_in_host = style == "virtual" || (endpoint.empty() && style != "path");
  profile.endpoint = endpoint.empty() ? fmt::format("https://s3.{}.amazonaws.com{}", profile.region,
                                                    profile.region.starts_with("cn-") ? ".cn" : "")
                                      : checked_endpoint(endpoint, whose);
  profile.ca_bundle = anchored(setting(own("ca_bundle"), variable("AWS_CA_BUNDLE")), environment);

  const bool from_variables = name.empty() && !variable("AWS_ACCESS_KEY_ID").empty();
  if (from_variables) {
    if (variable("AWS_SECRET_ACCESS_KEY").empty()) {
      fail(EACCES, "AWS_ACCESS_KEY_ID is set, but AWS_SECRET_ACCESS_KEY is not");
    }
    profile.credentials = {variable("AWS_ACCESS_KEY_ID"), variable("AWS_SECRET_ACCESS_KEY"),
                           variable("AWS_SESSION_TOKEN")};
  } else {
    profile.credentials = {own("aws_access_key_id"), own("aws_secret_access_key"),
                           own("aws_session_token")};
  }
  check_credentials(profile.credentials, from_variables ? AwsValues() : values, whose, keys_path);
  return profile;
}

}  // namespace mendfs

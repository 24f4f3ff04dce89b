// Addresses, and the AWS files and variables. Nothing here makes a request.

#include "fs/bucket/profile.h"

#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <filesystem>
#include <fstream>

#include "base/error.h"
#include "fs/bucket/address.h"

namespace mendfs {
namespace {

class Profiles : public testing::Test {
 protected:
  Profiles() {
    std::filesystem::create_directories(home_ + "/.aws");
    write("credentials",
          "[default]\naws_access_key_id = ID\naws_secret_access_key = SECRET\n"
          "[site]\naws_access_key_id=SITE\naws_secret_access_key=a#b/c=\naws_session_token=T\n");
  }
  ~Profiles() override { std::filesystem::remove_all(home_); }

  void write(const char* name, const std::string& text) const {
    std::ofstream(home_ + "/.aws/" + name) << text;
  }
  [[nodiscard]] Profile load(const std::string& name, AwsValues variables = {}) const {
    variables["HOME"] = variables["PWD"] = home_;
    return load_profile(name, variables);
  }
  [[nodiscard]] std::string refusal(const std::string& name, const std::string& config) const {
    write("config", config);
    try {
      return "accepted " + load(name).endpoint;
    } catch (const Error& error) {
      return error.what();
    }
  }

  const std::string home_ = testing::TempDir() + "aws-home-" + std::to_string(::getpid());
};

TEST(BucketAddresses, HaveOneSpelling) {
  EXPECT_EQ(BucketAddress::parse("s3://me@a.org@bkt//x//y@z/").text(), "s3://me@a.org@bkt/x/y@z");
  EXPECT_EQ(BucketAddress::parse("s3://me@a.org@bkt/x").profile, "me@a.org");
  EXPECT_EQ(BucketAddress::parse("s3://bkt/").key("label.0"), "label.0");
  for (const char* text : {"s3://", "s3:///x", "s3://@bkt", "s3://p@/x", "s3://bkt/a/../b",
                           "s3://host:9000/bkt", "s3://b?x/y", "s3://bkt/\n"}) {
    EXPECT_THROW(BucketAddress::parse(text), Error) << text;
  }
}

TEST_F(Profiles, WithoutAnEndpointItIsAwsOverTls) {
  EXPECT_EQ(load("").url_of("bkt"), "https://bkt.s3.us-east-1.amazonaws.com");
  EXPECT_EQ(load("", {{"AWS_REGION", "eu-west-1"}}).url_of("my.bkt"),
            "https://s3.eu-west-1.amazonaws.com/my.bkt");
}

TEST_F(Profiles, VariablesComeFirstUnlessTheAddressNamesAProfile) {
  write("config", "[profile site]\nregion=garage\nendpoint_url=https://site/\nca_bundle=ca.pem\n");
  AwsValues variables = {{"AWS_PROFILE", "site"}};
  EXPECT_EQ(load("", variables).credentials, (Credentials{"SITE", "a#b/c=", "T"}));
  EXPECT_EQ(load("", variables).ca_bundle, home_ + "/ca.pem");
  variables.merge(AwsValues{{"AWS_ENDPOINT_URL", "http://all"},
                            {"AWS_ENDPOINT_URL_S3", "http://s3:9000"},
                            {"AWS_ACCESS_KEY_ID", "A"},
                            {"AWS_SECRET_ACCESS_KEY", "B"},
                            {"AWS_SESSION_TOKEN", "C"}});
  EXPECT_EQ(load("", variables).url_of("bkt"), "http://s3:9000/bkt");
  EXPECT_EQ(load("", variables).credentials, (Credentials{"A", "B", "C"}));
  EXPECT_EQ(load("site", variables).url_of("bkt"), "https://site/bkt");
  EXPECT_EQ(load("site", variables).credentials.key_id, "SITE");
}

TEST_F(Profiles, FilesAreReadAsPeopleTypeThem) {
  for (const char* config :
       {"\xef\xbb\xbf[profile site]\r\nendpoint_url = https://site\r\n",
        "; note\n  [ profile  \"site\" ] # note\n\tEndpoint_URL: 'HTTPS://site' ; note",
        "[profile site]\nservices = own\n[services own]\ns3 =\n  endpoint_url = https://site\n",
        "[profile site]\ns3 =\n  max_queue_size = 1\nendpoint_url = https://site\n"
        "sts =\n  endpoint_url = https://sts\n"}) {
    EXPECT_EQ(refusal("site", config), "accepted https://site") << config;
  }
}

TEST_F(Profiles, AMistakeIsNamedWithoutItsSecrets) {
  using testing::HasSubstr;
  EXPECT_THAT(refusal("typo", ""), HasSubstr("no [profile typo]"));
  EXPECT_THAT(refusal("site", "[site]\nendpoint_url=http://a"), HasSubstr("write [profile site]"));
  EXPECT_THAT(refusal("x", "[profile x]\nsso_session=a"), HasSubstr("sso_session"));
  EXPECT_THAT(refusal("x", "[profile x]\n"), HasSubstr("no aws_access_key_id"));
  EXPECT_THAT(refusal("", std::string("\xff\xfe[\0", 4)), HasSubstr("UTF-8"));
  for (const char* line : {"hunter2", "endpoint_url=https://id:hunter2@a", "endpoint_url=hunter2",
                           "endpoint_url=file://hunter2", "region=hunter2.invalid/"}) {
    EXPECT_THAT(refusal("", std::string("[default]\n") + line), testing::Not(HasSubstr("hunter2")));
  }
}

TEST(AwsEnvironment, HasAHomeEvenUnderFstab) {
  const std::string home = aws_environment().at("HOME");
  ::unsetenv("HOME");
  EXPECT_THAT(aws_environment().at("HOME"), testing::StartsWith("/"));
  ::setenv("HOME", home.c_str(), 1);
}

}  // namespace
}  // namespace mendfs

// The client, the lease and the directory, against a server in memory.

#include <gmock/gmock.h>
#include <gtest/gtest.h>

#include <fstream>

#include "base/log.h"
#include "fs/bucket/bucket_io.h"
#include "fs/disk/label.h"
#include "fs/disk/remote.h"
#include "tests/bucket/fake_store.h"

namespace mendfs {
namespace {

using namespace std::chrono_literals;
using testing::HasSubstr;
using Request = FakeStore::Request;
using Response = FakeStore::Response;

constexpr const char* kMember = "s3://bkt/m";

Error error_of(const std::function<void()>& work) {
  try {
    work();
  } catch (const Error& error) {
    return error;
  }
  return {0, "no error"};
}

FakeStore::Handler answering(Response response) {
  return [response = std::move(response)](const Request&) { return response; };
}

class Buckets : public testing::Test {
 protected:
  Buckets() {
    set_log(LogTarget::nowhere, LogLevel::error);
    set_keys("first");
  }
  ~Buckets() override {
    store_.always = nullptr;
    store_.next.clear();
    (void)std::remove(keys_path_.c_str());
  }

  void set_keys(const char* id, const char* endpoint = "http://store.invalid") const {
    std::ofstream(keys_path_) << fmt::format(
        "[default]\naws_access_key_id={}\naws_secret_access_key=s\nendpoint_url={}\n", id,
        endpoint);
  }

  // A process on that host, in that boot of it.
  std::shared_ptr<BucketIo> process(const std::string& name, uint64_t boot = 1) {
    const uint64_t machine = checksum(as_bytes(name));
    return std::make_shared<BucketIo>(
        posix_io(),
        BucketWorld{.environment = {{"AWS_CONFIG_FILE", "/dev/null"},
                                    {"AWS_SHARED_CREDENTIALS_FILE", keys_path_}},
                    .connect = [this] { return std::make_unique<FakeTransport>(store_); },
                    .time = store_.clock,
                    .host =
                        [=] {
                          return Host{name, machine, machine + boot, 1, 1};
                        },
                    .background = false});
  }

  static std::shared_ptr<Directory> writer(Io& io, const std::string& path = kMember) {
    auto directory = io.open_directory(path);
    EXPECT_TRUE(directory->try_lock(true));
    return directory;
  }

  static void put(Directory& directory, const std::string& name, std::string_view text) {
    const auto file = directory.open(name + ".new", OpenMode::create, Caching::buffered);
    write_at(*file, 0, as_bytes(text));
    file->sync();
    directory.rename(name + ".new", name);
  }

  static std::string get(Directory& directory, const std::string& name, uint64_t offset = 0,
                         size_t length = 100) {
    std::vector<uint8_t> bytes(length);
    bytes.resize(directory.open(name, OpenMode::read, Caching::direct)->read(offset, bytes));
    return std::string(as_text(bytes));
  }

  // The next request gets no answer, and is kept for serve().
  void hold_up(Request& late) {
    store_.next.emplace_back([&](const Request& request) {
      late = request;
      return Response{.fault = HttpReply::Fault::broken};
    });
  }

  size_t requests_of(const std::function<void()>& work) {
    const size_t before = store_.requests.size();
    work();
    return store_.requests.size() - before;
  }

  FakeStore store_;
  const std::string keys_path_ = testing::TempDir() + "aws-keys-" + std::to_string(::getpid());
  std::shared_ptr<BucketIo> io_ = process("nas");
};

TEST_F(Buckets, AShardCostsOnePutAndEachReadOneGet) {
  const auto member = writer(*io_);
  put(*member, "label.0", "label");
  const std::string half(300'000, 'x');
  for (const bool at_once : {true, false}) {
    const std::string name = at_once ? "shards/0/a" : "shards/0/b";
    EXPECT_EQ(1, requests_of([&] {
                const auto file = member->open(name + ".new", OpenMode::create, Caching::direct);
                file->expect_size(half.size() + 4);
                if (at_once) {
                  file->write(0, std::array{as_bytes("head"), as_bytes(""), as_bytes(half)});
                } else {
                  write_at(*file, 4, as_bytes(half));
                  write_at(*file, 0, as_bytes("head"));
                }
                file->sync();
                member->rename(name + ".new", name);
                member->sync("shards/0");
              }));
    EXPECT_TRUE(store_.objects.at("m/" + name).bytes == "head" + half);
    EXPECT_EQ(1, requests_of([&] { EXPECT_EQ(get(*member, name, 2, 4), "adxx"); }));
  }
}

TEST_F(Buckets, ADraftWhoseObjectWasSweptAwayCannotBeRenamed) {
  const auto member = writer(*io_);
  const auto file = member->open("shards/0/a.new", OpenMode::create, Caching::direct);
  file->expect_size(1);
  write_at(*file, 0, as_bytes("x"));
  EXPECT_TRUE(member->remove("shards/0/a"));
  EXPECT_EQ(error_of([&] { member->rename("shards/0/a.new", "shards/0/a"); }).code(), ENOENT);
  EXPECT_FALSE(member->remove("shards/0/a"));
}

TEST_F(Buckets, ListingsAreReadToTheirLastPage) {
  for (const char* name : {"a", "b", "c/x", "c/y", "d", "e"}) {
    store_.objects[std::string("m/shards/") + name] = {};
  }
  std::string names;
  for (const auto& [name, is_directory] : io_->open_directory(kMember)->list("shards")) {
    names += name + (is_directory ? "/" : "");
  }
  EXPECT_EQ(names, "abc/de");
}

TEST_F(Buckets, NoFailureIsTakenForAnAbsence) {
  const auto member = io_->open_directory(kMember);
  const auto listing = [](const char* inside) {
    return Response{200, fmt::format("<ListBucketResult>{}</ListBucketResult>", inside)};
  };
  const std::vector<Response> failures = {
      FakeStore::error(403, "AccessDenied"),
      FakeStore::error(404, "NoSuchBucket"),
      FakeStore::error(400, "AuthorizationHeaderMalformed"),
      FakeStore::error(500, "InternalError"),
      {301, "", {{"location", "http://other.invalid/"}}},
      {404, "<html>Not found</html>"},
      {200, "<html>Sign in</html>", {{"etag", "1"}, {"content-type", "text/html"}}},
      {200, ""},
      {200, "<ListBucketResult><IsTruncated>false</IsTruncated><Contents>"},
      listing(""),
      listing("<IsTruncated>true</IsTruncated>"),
      listing("<IsTruncated>true</IsTruncated><NextContinuationToken>1</NextContinuationToken>"),
      listing("<IsTruncated>false</IsTruncated><Contents><Key>x</Key><Size>1</Size></Contents>"),
      {206, "", {{"etag", "1"}, {"content-range", "bytes 0-9/10"}}},
      {206, "abc", {{"etag", "1"}, {"content-range", "bytes 7-9/10"}}},
      {.fault = HttpReply::Fault::unreachable}};
  for (const Response& failure : failures) {
    store_.always = answering(failure);
    for (const int code : {error_of([&] { member->list("."); }).code(),
                           error_of([&] { get(*member, "shards/0/a"); }).code(),
                           error_of([&] { read_label(*member); }).code(),
                           error_of([&] { member->remove("shards/0/a"); }).code()}) {
      EXPECT_THAT(code, testing::AnyOf(EIO, EACCES, ENXIO)) << failure.status << failure.body;
    }
  }
  for (const Request& request : store_.requests) {
    EXPECT_TRUE(request.http.url.starts_with(FakeStore::kUrl));
  }
}

TEST_F(Buckets, RetriesBackOffAndEnd) {
  store_.objects["m/a"] = {"0123456789"};
  const auto member = io_->open_directory(kMember);
  store_.next = {answering(FakeStore::error(503, "SlowDown")), answering({502, "<html>"}),
                 answering(FakeStore::error(400, "RequestTimeout")), answering({429}),
                 answering({206, "xx", {}, HttpReply::Fault::broken})};
  const Clock::time_point start = store_.clock->now();
  EXPECT_EQ(get(*member, "a"), "0123456789");
  EXPECT_GE(store_.clock->now() - start, (1 + 2 + 4 + 8 + 16) * 25ms);

  store_.always = answering(FakeStore::error(503, "SlowDown"));
  EXPECT_THAT(error_of([&] { get(*member, "a"); }).what(), HasSubstr("503 SlowDown"));
  EXPECT_LT(store_.clock->now() - start, 20s);
  store_.always = answering({.fault = HttpReply::Fault::untrusted});
  EXPECT_EQ(1, requests_of([&] { error_of([&] { get(*member, "a"); }); }));
}

TEST_F(Buckets, ARangeIsRightWhateverPartOfTheObjectComes) {
  store_.objects["m/a"] = {"0123456789"};
  const auto member = io_->open_directory(kMember);
  store_.most_bytes = 2;
  for (const FakeStore::Handler& server :
       {FakeStore::Handler(), answering({200, "0123456789", {{"etag", "1"}}}),
        answering({200, "0123456789", {{"etag", "1"}, {"content-length", "10"}}})}) {
    store_.always = server;
    EXPECT_EQ(get(*member, "a", 2, 5), "23456");
    EXPECT_EQ(get(*member, "a", 7, 5), "789");
    EXPECT_EQ(get(*member, "a", 12, 5), "");
    EXPECT_EQ(member->open("a", OpenMode::read, Caching::direct)->size(), 10);
  }
}

TEST_F(Buckets, ExpiredKeysAreReadAgainButNotThoseOfAnotherEndpoint) {
  store_.objects["m/a"] = {"x"};
  const auto member = io_->open_directory(kMember);
  store_.always = [&](const Request& request) {
    return request.credentials.key_id == "first" ? FakeStore::error(400, "ExpiredToken")
                                                 : store_.serve(request);
  };
  EXPECT_THAT(error_of([&] { get(*member, "a"); }).what(), HasSubstr("ExpiredToken"));
  set_keys("foreign", "http://other.invalid");
  EXPECT_EQ(error_of([&] { get(*member, "a"); }).code(), EACCES);
  set_keys("second");
  EXPECT_EQ(get(*member, "a"), "x");
}

TEST_F(Buckets, ASkewedClockIsMadeUpFor) {
  store_.objects["m/a"] = {"x"};
  const int64_t server_time = store_.clock->unix_seconds() - 7200;
  Response refusal = FakeStore::error(403, "RequestTimeTooSkewed");
  refusal.headers["date"] = FakeStore::date_of(server_time);
  store_.next = {answering(refusal)};
  EXPECT_EQ(get(*io_->open_directory(kMember), "a"), "x");
  EXPECT_EQ(store_.requests.back().http.unix_seconds, server_time);
}

TEST_F(Buckets, ALatePutUndoesNoNewerOne) {
  const auto member = writer(*io_);
  put(*member, "label.0", "label");
  for (const char* name : {"label.0", "checkpoint/head", "shards/0/a"}) {
    Request late;
    hold_up(late);
    put(*member, name, "old");
    put(*member, name, "new");
    store_.serve(late);
    EXPECT_EQ(get(*member, name), "new");
  }
}

TEST_F(Buckets, ANameIsNotUsedAgainWhileItsDeletionMayBeOnItsWay) {
  const auto member = writer(*io_);
  put(*member, "shards/0/a", "old");
  Request late;
  store_.next.emplace_back();
  hold_up(late);
  EXPECT_TRUE(member->remove("shards/0/a"));
  EXPECT_EQ(late.http.method, "DELETE");
  EXPECT_EQ(error_of([&] { put(*member, "shards/0/a", "new"); }).code(), EIO);
  store_.clock->sleep(31min);
  put(*member, "shards/0/a", "new");
}

TEST_F(Buckets, ALostAnswerCostsNeitherTheWriteNorTheLease) {
  const auto member = writer(*io_);
  put(*member, "label.0", "first");
  store_.clock->sleep(1min);
  const auto lose_answer = [&](const Request& request) {
    store_.serve(request);
    return Response{.fault = HttpReply::Fault::broken};
  };
  store_.next = {lose_answer};
  put(*member, "label.0", "second");
  (void)member->list(".");
  store_.next = {lose_answer};
  put(*member, "label.0", "third");
  EXPECT_EQ(get(*member, "label.0"), "third");
}

TEST_F(Buckets, AStoreWithoutConditionalWritesIsNamed) {
  store_.conditional = false;
  EXPECT_THAT(error_of([&] { put(*writer(*io_), "label.0", "x"); }).what(),
              HasSubstr("lacks conditional writes"));
  EXPECT_TRUE(store_.objects.empty());
  store_.next = {{}, answering(FakeStore::error(501, "NotImplemented"))};
  EXPECT_THAT(error_of([&] { put(*writer(*io_), "label.0", "x"); }).what(),
              HasSubstr("lacks conditional writes"));
}

TEST_F(Buckets, AWriterThatSleptPastItsLeaseChangesNothing) {
  const auto first = writer(*io_);
  put(*first, "label.0", "first");
  put(*first, "shards/0/a", "first");
  const auto other = process("other");
  store_.clock->sleep(89s);
  EXPECT_THAT(error_of([&] { writer(*other); }).what(), HasSubstr("process 1 on nas"));
  EXPECT_TRUE(other->open_directory(kMember)->try_lock(false));
  store_.clock->sleep(1s);
  const auto second = writer(*other);
  put(*second, "label.0", "second");

  EXPECT_EQ(error_of([&] { first->remove("shards/0/a"); }).code(), kLeaseLost);
  EXPECT_EQ(error_of([&] { put(*first, "label.0", "late"); }).code(), kLeaseLost);
  EXPECT_EQ(error_of([&] { first->version("label.0"); }).code(), kLeaseLost);
  EXPECT_EQ(get(*second, "label.0") + get(*second, "shards/0/a"), "secondfirst");
}

TEST_F(Buckets, AWriterThatIsStoppedInMidRequestOverwritesNothing) {
  const auto first = writer(*io_);
  put(*first, "label.0", "first");
  (void)first->list(".");
  store_.next.emplace_back([&](const Request& request) {
    store_.clock->sleep(1h);
    put(*writer(*process("other")), "label.0", "second");
    return store_.serve(request);
  });
  EXPECT_EQ(error_of([&] { put(*first, "label.0", "late"); }).code(), kLeaseLost);
  EXPECT_EQ(store_.objects.at("m/label.0").bytes, "second");
}

TEST_F(Buckets, OfTwoWritersThatStartTogetherOneGoesOn) {
  const auto other = process("other");
  const auto first = writer(*io_);
  const auto second = writer(*other);
  put(*second, "label.0", "second");
  EXPECT_EQ(error_of([&] { put(*first, "label.1", "first"); }).code(), kLeaseLost);
}

TEST_F(Buckets, AClosedLeaseIsFreeAtOnceAndThatOfAnEarlierBootSoon) {
  put(*writer(*process("other")), "label.0", "first");
  const auto before = writer(*io_);
  put(*before, "label.0", "second");
  const auto rebooted = process("nas", 2);
  EXPECT_EQ(error_of([&] { writer(*rebooted); }).code(), EBUSY);
  store_.clock->sleep(12s);
  put(*writer(*rebooted), "label.0", "third");
}

TEST_F(Buckets, ADamagedLeaseKeepsNobodyOutForGood) {
  put(*writer(*io_), "label.0", "first");
  const auto lease = std::ranges::find_if(
      store_.objects, [](const auto& object) { return object.first.ends_with("/lease"); });
  ASSERT_NE(lease, store_.objects.end());
  lease->second.bytes.clear();
  put(*writer(*process("second")), "label.0", "second");

  lease->second.bytes = "rot";
  const auto third = process("third");
  EXPECT_THAT(error_of([&] { writer(*third); }).what(), HasSubstr("another process is writing"));
  store_.clock->sleep(90s);
  put(*writer(*third), "label.0", "third");
}

TEST_F(Buckets, AnEmptiedMemberGetsNoWrite) {
  const auto member = writer(*io_);
  put(*member, "label.0", "label");
  store_.objects.clear();
  store_.clock->sleep(10s);
  EXPECT_EQ(error_of([&] { put(*member, "shards/0/a", "x"); }).code(), ESTALE);
  EXPECT_TRUE(store_.objects.empty());
}

TEST_F(Buckets, IdleMembersMakeOneRequestAMinuteBetweenThemAndKeepOthersOut) {
  const std::vector<std::string> paths = {"s3://bkt/a", "s3://bkt/b", "s3://bkt/c"};
  const auto members =
      Members::create(paths, {.io = io_, .time = store_.clock, .disk = {.run_inline = true}});
  EXPECT_TRUE(members->has_read_feature(kBucketFeature));
  members->require_writable();
  members->probe();
  EXPECT_EQ(10, requests_of([&] {
              for (int probes = 0; probes < 305; ++probes) {
                store_.clock->sleep(2s);
                members->probe();
                members->measure_space();
                io_->keep_leases();
              }
            }));
  const MembersOptions second{
      .io = process("other"), .time = store_.clock, .disk = {.run_inline = true}};
  EXPECT_THAT(error_of([&] { Members::open({paths[0]}, second); }).what(),
              HasSubstr("process 1 on nas"));

  store_.clock->sleep(90s);
  Members::open(paths, second)->require_writable();
  io_->keep_leases();
  members->probe();
  EXPECT_TRUE(members->superseded());
}

}  // namespace
}  // namespace mendfs

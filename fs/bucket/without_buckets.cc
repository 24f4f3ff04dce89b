// For a build without libcurl or pugixml.

#include "base/error.h"
#include "fs/bucket/address.h"
#include "fs/bucket/member_io.h"
#include "fs/disk/remote.h"

namespace mendfs {
namespace {

class LocalIo final : public Io {
 public:
  std::string canonical(const std::string& path) override {
    return is_bucket(path) ? BucketAddress::parse(path).text() : local_->canonical(path);
  }
  std::shared_ptr<Directory> open_directory(const std::string& path) override {
    if (is_bucket(path)) fail(ENOTSUP, "this mendfs was built without S3 (-Ds3=enabled)");
    return local_->open_directory(path);
  }

 private:
  const std::shared_ptr<Io> local_ = posix_io();
};

}  // namespace

std::shared_ptr<Io> member_io() { return std::make_shared<LocalIo>(); }

std::optional<BucketTraffic> traffic_of(Io& /*io*/, const std::string& /*path*/) { return {}; }

}  // namespace mendfs

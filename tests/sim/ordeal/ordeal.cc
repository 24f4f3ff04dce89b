// The steps that mendfs takes in an ordeal.

#include "tests/sim/ordeal/ordeal.h"

#include <nlohmann/json.hpp>
#include <thread>

#include "base/random.h"
#include "fs/tree/maintenance.h"

namespace mendfs {
namespace {

using namespace std::chrono_literals;

constexpr uint64_t kShardBytes = 32 * kKiB;
constexpr auto kProbeInterval = 5ms;
constexpr auto kLongestJump = 3min;
constexpr auto kThreadPatience = 60s;

}  // namespace

Ordeal::Ordeal(uint64_t seed, const OrdealSetup& setup)
    : dice_(seed),
      setup_(setup),
      io_(std::make_shared<SimIo>(seed)),
      user_(~seed, chronicle_),
      paths_(io_->add_disks(setup.disks, kDiskBytes)),
      tolerates_(setup.shape.tolerates) {
  seed_random(seed);
  trace_pool_log();
  trace(fmt::format("create {} on {} disks{}{}", setup.shape.spec, setup.disks,
                    setup.threads ? ", with threads" : "",
                    setup.synced_only ? ", extracting what is synced" : ""));
  std::vector<std::string> ssds;
  while (std::ssize(ssds) < setup.ssds) {
    io_->add_disk(ssds.emplace_back(fmt::format("/ssd{}", ssds.size())), kDiskBytes);
    trace("and on " + ssds.back());
  }
  trace("with compress=" + setup.compression.text());
  if (setup.compression) user_.write_compressible_bytes();
  Pool::create(paths_,
               {options().members, setup.shape.spec, 0, kShardBytes, ssds, {}, setup.compression});
  paths_.insert(paths_.end(), ssds.begin(), ssds.end());
  mount();
}

Ordeal::~Ordeal() { io_->power_on(); }

PoolOptions Ordeal::options() const {
  PoolOptions options;
  options.members.io = io_;
  options.members.keys = setup_.keys;
  options.members.time = clock_;
  options.members.disk.run_inline = !setup_.threads;
  options.members.degraded = true;
  options.background = setup_.threads;
  options.probe_interval = kProbeInterval;
  return options;
}

std::string Ordeal::new_disk() { return paths_.emplace_back(io_->add_disks(1, kDiskBytes)[0]); }

bool Ordeal::step(const std::string& what, const std::function<void()>& action) {
  trace(what);
  bool done = true;
  try {
    action();
  } catch (const Error& error) {
    trace(fmt::format("  failed: {}", error.what()));
    insist(faults_ > 0 || hardship_ || !io_->powered(), "{} failed on a sound pool: {}", what,
           error.what());
    done = false;
  }
  const bool cut = !io_->powered();
  if (cut) {
    trace("the power is off");
    pool_.reset();
    io_->power_on();
  }
  check_no_worse(what);
  return done && !cut;
}

void Ordeal::mount(bool accept_loss) {
  if (pool_) return;
  step("mount", [&] {
    const bool older = saved_.older;
    const bool witnessed = std::exchange(witnessed_, false);
    closed_ = false;
    const uint64_t changes = io_->counters("", "label").changes;
    try {
      PoolOptions chosen = options();
      chosen.accept_loss = accept_loss;
      pool_ = Pool::open(paths_, chosen);
    } catch (const Error&) {
      if (io_->counters("", "label").changes == changes) {
        witnessed_ = witnessed;
      } else {
        ++writers_;
      }
      throw;
    }
    ++writers_;
    insist(!older, "a pool that extract calls old was mounted without a word");
    resume();
  });
}

void Ordeal::resume() {
  try {
    // Mostly from a snapshot, since reading it all would show the pool its damage.
    Haul haul = extract(paths_, options_on(io_->snapshot()));
    if (!haul.refusal.empty() || !haul.loss.empty() || dice_.one_in(4)) haul = read_haul(*pool_);
    if (!io_->powered()) return;
    chronicle_.check_truth(haul, cannot_know());
    chronicle_.resume(haul, clock_->now());
  } catch (const Error&) {
    for (auto& [name, file] : chronicle_.files) file.certain = false;
    throw;
  }
}

void Ordeal::unmount() {
  if (!pool_) return;
  const bool sound = faults_ == 0 && !hardship_;
  const bool closed = step("unmount", [&] {
    const bool wrote = writing();
    pool_->close();
    if (wrote && io_->powered()) chronicle_.note_commit(clock_->now());
    pool_.reset();
  });
  if (!closed) return crash();
  closed_ = witnessed_ = sound;
  if (setup_.synced_only && !sound) crash();
}

void Ordeal::crash() {
  const SimLoss kept = setup_.synced_only ? SimLoss::all : SimLoss::none;
  const SimLoss loss = dice_.pick(std::array{SimLoss::all, SimLoss::random, kept});
  step(fmt::format("cut the power, loss {}", static_cast<int>(loss)), [&] {
    io_->cut_power(loss);
    pool_.reset();
    io_->power_on();
    saved_changes_ = 0;
    if (!setup_.synced_only && loss != SimLoss::none) saved_ = {};
  });
}

void Ordeal::operate(int count) {
  for (int i = 0; i < count && writing(); ++i) {
    step("operate", [&] { user_.step(pool_->tree()); });
  }
}

void Ordeal::create_files(int count, uint64_t most_bytes) {
  if (!writing()) return;
  step("create files", [&] {
    for (int i = 0; i < count; ++i) user_.create(pool_->tree(), 1 + dice_.below(most_bytes));
  });
}

void Ordeal::sync() {
  if (!writing()) return;
  const bool synced = step("fsync", [&] {
    pool_->tree().sync();
    if (io_->powered()) chronicle_.note_commit(clock_->now());
  });
  if (synced) struck_unsaved_ = false;
}

void Ordeal::commit_in_haste(int count) {
  if (!writing()) return;
  step("commit in haste", [&] {
    std::exception_ptr failure;
    for (int i = 0; i < count && io_->powered(); ++i) {
      for (const bool commit : {false, true}) {
        try {
          if (!commit) user_.create(pool_->tree(), 1);
          if (commit) pool_->tree().sync();
          if (commit && io_->powered()) chronicle_.note_commit(clock_->now());
        } catch (const Error&) {
          failure = std::current_exception();
        }
      }
    }
    if (failure) std::rethrow_exception(failure);
  });
}

void Ordeal::tick(int count) {
  for (bool busy = true; busy && pool_ && count > 0; --count) {
    step("tick", [&] {
      if (!setup_.threads) {
        busy = pool_->tick();
        return;
      }
      std::this_thread::sleep_for(2 * kProbeInterval);
      busy = !serve(*pool_, {{"verb", "status"}}).value("jobs", Json()).empty();
    });
  }
}

void Ordeal::pass_time(std::chrono::minutes time) {
  for (; time > 0min; time -= kLongestJump) {
    sync();
    const std::chrono::minutes jump = std::min(time, kLongestJump);
    trace(fmt::format("{} minutes pass", jump.count()));
    clock_->sleep(jump);
    // The timer that commits goes by the real clock.
    sync();
    const auto end = Clock::now() + kThreadPatience;
    while (setup_.threads && faults_ == 0 && !hardship_ && writing() && io_->powered() &&
           pool_->meta().checkpoint_due()) {
      insist(Clock::now() < end, "no thread writes the checkpoint that is due");
      std::this_thread::sleep_for(1ms);
    }
    tick(1);
  }
}

void Ordeal::compact() {
  if (!writing()) return;
  step("compact", [&] {
    Store& store = pool_->store();
    for (const StripeUse& use : store.table().stripes({}, 3)) relocate(store, use.stripe.id);
    store.log().commit();
  });
}

Json Ordeal::send(const Json& request) {
  Json result;
  const std::string what = request.dump();
  if (!pool_ && changes_pool(request)) closed_ = witnessed_ = false;
  step(what, [&] {
    std::exception_ptr broken;  // The service would turn it into a result.
    const auto between_steps = [&](const Json& /*progress*/) {
      try {
        if (!broken && io_->powered()) check_no_worse("a step of " + what);
      } catch (const Violation&) {
        broken = std::current_exception();
      }
      return true;
    };
    const uint64_t changes = io_->counters("", "label").changes;
    result = pool_ ? serve(*pool_, request, between_steps)
                   : serve_unmounted(paths_, options(), request, between_steps);
    if (io_->counters("", "label").changes != changes) ++writers_;
    if (broken) std::rethrow_exception(broken);
    if (!io_->powered()) result = {{"exit_status", 8}, {"error", "the power is off"}};
    trace("  " + result.dump());
  });
  return result;
}

}  // namespace mendfs

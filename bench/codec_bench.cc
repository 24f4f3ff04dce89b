// Encoding and repair of the default codes, beside ISA-L's plain Reed-Solomon on the same buffers.
// Each iteration runs both, so that both see the same machine, and `ratio` is the baseline's median
// CPU time over ours.

#include <benchmark/benchmark.h>
#include <isa-l/erasure_code.h>

#include <algorithm>
#include <ctime>
#include <functional>
#include <random>
#include <string>
#include <vector>

#include "base/bytes.h"
#include "base/error.h"
#include "codec/algebra/construction.h"
#include "codec/code.h"
#include "codec/run/field.h"
#include "codec/run/kernel.h"

namespace mendfs {
namespace {

constexpr size_t kShardBytes = 8 * kMiB;
constexpr int kIterations = 41;

// One of our kernels, and the function of ISA-L that it is compared with.
struct Match {
  std::string name;
  const Kernel* kernel;
  decltype(&ec_encode_data) baseline;
};

// Each kernel meets ISA-L's best, and a narrow one also what ISA-L has for a processor like its
// own.
std::vector<Match> matches() {
  std::vector<Match> all;
  for (const Kernel* kernel : usable_kernels()) {
    const std::string name = kernel->name;
    all.push_back({name, kernel, ec_encode_data});
#ifdef __x86_64__
    if (name == "avx2") all.push_back({"avx2-vs-avx2", kernel, ec_encode_data_avx2});
    if (name == "ssse3" && __builtin_cpu_supports("sse4.1"))
      all.push_back({"ssse3-vs-sse", kernel, ec_encode_data_sse});
#endif
  }
  return all;
}

class Stripe {
 public:
  explicit Stripe(const Code& code)
      : cell_bytes(round_down(kShardBytes / code.rows(), kBlockBytes)),
        shard_bytes(cell_bytes * code.rows()) {
    std::independent_bits_engine<std::minstd_rand, 8, unsigned> random(std::random_device{}());
    for (int shard = 0; shard < code.n(); ++shard) {
      const Buffer& buffer = buffers_.emplace_back(shard_bytes);
      std::ranges::generate(buffer.span(), std::ref(random));
      shards.push_back(buffer.data());
      for (int row = 0; row < code.rows(); ++row) cells.push_back(buffer.data() + row * cell_bytes);
    }
  }

  const size_t cell_bytes;
  const size_t shard_bytes;
  std::vector<uint8_t*> shards;
  std::vector<uint8_t*> cells;

 private:
  std::vector<Buffer> buffers_;
};

// One call of ISA-L that makes the given shards from the first k others.
std::function<void()> reed_solomon(const Match& match, const Code& code, const Stripe& stripe,
                                   int first, int count) {
  const int k = code.k();
  std::vector<uint8_t> matrix(static_cast<size_t>(code.n()) * k);
  gf_gen_cauchy1_matrix(matrix.data(), code.n(), k);
  const auto row = [&](int shard) { return &matrix[static_cast<size_t>(shard) * k]; };

  std::vector<uint8_t*> sources;
  std::vector<uint8_t> known;
  for (int shard = 0; std::ssize(sources) < k; ++shard) {
    if (shard >= first && shard < first + count) continue;
    sources.push_back(stripe.shards[shard]);
    known.insert(known.end(), row(shard), row(shard) + k);
  }
  std::vector<uint8_t> inverse(known.size());
  require(gf_invert_matrix(known.data(), inverse.data(), k) == 0);
  std::vector<uint8_t> factors(static_cast<size_t>(count) * k);
  for (size_t at = 0; at < factors.size(); ++at) {
    const uint8_t* wanted = row(first + static_cast<int>(at) / k);
    for (size_t i = 0; i < sources.size(); ++i)
      factors[at] ^= gf_mul(wanted[i], inverse[i * k + at % k]);
  }
  std::vector<uint8_t> tables(32 * factors.size());
  ec_init_tables(k, count, factors.data(), tables.data());
  std::vector<uint8_t*> targets(stripe.shards.begin() + first,
                                stripe.shards.begin() + first + count);
  return [=, length = static_cast<int>(stripe.shard_bytes)]() mutable {
    match.baseline(length, k, count, tables.data(), sources.data(), targets.data());
    gf::after_isal();
  };
}

double cpu_seconds(const std::function<void()>& work) {
  const auto now = [] {
    timespec time{};
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &time);
    return static_cast<double>(time.tv_sec) + static_cast<double>(time.tv_nsec) * 1e-9;
  };
  const double start = now();
  work();
  return now() - start;
}

double median(std::vector<double> values) {
  std::ranges::sort(values);
  return values[values.size() / 2];
}

void compare(benchmark::State& state, size_t bytes, const std::function<void()>& baseline,
             const std::function<void()>& ours) {
  std::vector<double> baseline_times;
  std::vector<double> our_times;
  while (state.KeepRunning()) {
    baseline_times.push_back(cpu_seconds(baseline));
    our_times.push_back(cpu_seconds(ours));
    state.SetIterationTime(our_times.back());
  }
  state.counters["GB/s"] = static_cast<double>(bytes) / median(our_times) / 1e9;
  state.counters["rs_GB/s"] = static_cast<double>(bytes) / median(baseline_times) / 1e9;
  state.counters["ratio"] = median(baseline_times) / median(our_times);
}

// The rate counts user bytes.
void encode(benchmark::State& state, const std::string& spec, const Match& match) {
  const std::shared_ptr<const Code> code = Code::from_spec(spec);
  const Stripe stripe(*code);
  compare(state, code->k() * stripe.shard_bytes,
          reed_solomon(match, *code, stripe, code->k(), code->tolerates()),
          [&] { code->encode_plan().run(stripe.cells, stripe.cell_bytes, *match.kernel); });
}

// Each shard in turn. The rate counts rebuilt bytes.
void repair(benchmark::State& state, const std::string& spec, const Match& match) {
  const std::shared_ptr<const Code> code = Code::from_spec(spec);
  const Stripe stripe(*code);
  std::vector<std::function<void()>> baselines;
  std::vector<std::shared_ptr<const Plan>> plans;
  for (int shard = 0; shard < code->n(); ++shard) {
    baselines.push_back(reed_solomon(match, *code, stripe, shard, 1));
    plans.push_back(code->decode_plan(cells_of_shards(shard, 1, code->rows()), shard_bit(shard)));
  }
  compare(
      state, code->n() * stripe.shard_bytes,
      [&] {
        for (const auto& baseline : baselines) baseline();
      },
      [&] {
        for (const auto& plan : plans) plan->run(stripe.cells, stripe.cell_bytes, *match.kernel);
      });
}

void register_benchmarks() {
  for (const auto& [job, function] : {std::pair{"encode", &encode}, {"repair", &repair}}) {
    for (const Match& match : matches()) {
      for (const std::string spec : {"4+2", "6+3", "10+4"}) {
        const std::string name = fmt::format("{}/{}/{}", job, match.name, spec);
#ifndef __clang_analyzer__  // It takes the library's ownership for a leak.
        benchmark::RegisterBenchmark(name.c_str(), function, spec, match)
            ->Iterations(kIterations)
            ->UseManualTime()
            ->Unit(benchmark::kMillisecond);
#endif
      }
    }
  }
}

}  // namespace
}  // namespace mendfs

int main(int argc, char** argv) {
  benchmark::Initialize(&argc, argv);
  if (benchmark::ReportUnrecognizedArguments(argc, argv)) return 2;
  mendfs::register_benchmarks();
  benchmark::RunSpecifiedBenchmarks();
  benchmark::Shutdown();
}

#include "codec/library/codec.h"

#include <algorithm>
#include <array>
#include <bit>
#include <memory>
#include <new>
#include <span>
#include <string>
#include <vector>

#include "base/error.h"
#include "codec/algebra/construction.h"
#include "codec/code.h"

struct mendfs_code {
  std::shared_ptr<const mendfs::Code> code;
  std::string stored;
};

struct mendfs_plan {
  std::shared_ptr<const mendfs::Plan> plan;
  size_t cell_count;
};

namespace mendfs {
namespace {

// Fixed, so that running out of memory can be reported too.
thread_local std::array<char, 1024> last_error;

mendfs_status report(mendfs_status status, std::string_view message) noexcept {
  last_error[message.copy(last_error.data(), last_error.size() - 1)] = '\0';
  return status;
}

class Refusal : public std::runtime_error {
 public:
  template <typename... Args>
  Refusal(mendfs_status why, fmt::format_string<Args...> format, Args&&... args)
      : std::runtime_error(fmt::format(format, std::forward<Args>(args)...)), status(why) {}

  mendfs_status status;
};

// `on_error` is what an Error from the codec means in this call.
template <typename Work>
mendfs_status guarded(Work work, mendfs_status on_error = MENDFS_INTERNAL_ERROR) noexcept {
  try {
    work();
    return MENDFS_OK;
  } catch (const Refusal& refusal) {
    return report(refusal.status, refusal.what());
  } catch (const Error& error) {
    return report(on_error, error.what());
  } catch (const std::bad_alloc&) {
    return report(MENDFS_NO_MEMORY, "out of memory");
  } catch (const std::exception& error) {
    return report(MENDFS_INTERNAL_ERROR, error.what());
  } catch (...) {
    return report(MENDFS_INTERNAL_ERROR, "an unknown exception");
  }
}

template <typename Type>
Type* given(Type* pointer, std::string_view name) {
  if (pointer == nullptr) throw Refusal(MENDFS_BAD_ARGUMENT, "the argument '{}' is NULL", name);
  return pointer;
}

mendfs_code* new_code(const std::shared_ptr<const Code>& code) {
  return new mendfs_code{code, code->serialize()};
}

size_t cell_count_of(const Code& code) { return code.construction().cell_count(); }

mendfs_cells list_of(const std::vector<Slot>& cells) { return {cells.data(), cells.size()}; }

void check_shards(const Code& code, ShardSet shards, std::string_view name) {
  const int highest = static_cast<int>(std::bit_width(shards)) - 1;
  if (highest < code.n()) return;
  throw Refusal(MENDFS_BAD_ARGUMENT, "'{}' names shard {}, and the code has shards 0 to {}", name,
                highest, code.n() - 1);
}

mendfs_plan* new_plan(const Code& code, std::vector<Slot> wanted, ShardSet unavailable) {
  check_shards(code, unavailable, "unavailable");
  std::ranges::sort(wanted);
  wanted.erase(std::unique(wanted.begin(), wanted.end()), wanted.end());
  for (const Slot cell : wanted) {
    if (cell >= cell_count_of(code)) {
      throw Refusal(MENDFS_BAD_ARGUMENT, "cell {} is wanted, and the code has cells 0 to {}", cell,
                    cell_count_of(code) - 1);
    }
    unavailable |= shard_bit(static_cast<int>(cell) / code.rows());
  }
  std::shared_ptr<const Plan> plan = code.decode_plan(wanted, unavailable);
  if (!plan) {
    throw Refusal(MENDFS_TOO_MANY_LOST, "{} shards are lost or unavailable, and {} tolerates {}",
                  std::popcount(unavailable), code.spec(), code.tolerates());
  }
  return new mendfs_plan{std::move(plan), cell_count_of(code)};
}

void check_buffers(const Plan& plan, std::span<uint8_t* const> cells, size_t length) {
  struct Use {
    uintptr_t start;
    Slot cell;
    bool is_written;
  };
  std::vector<Use> uses;
  uses.reserve(plan.reads().size() + plan.writes().size());
  for (const bool is_written : {false, true}) {
    for (const Slot cell : is_written ? plan.writes() : plan.reads()) {
      const auto start = reinterpret_cast<uintptr_t>(cells[cell]);
      if (start == 0) {
        throw Refusal(MENDFS_BAD_ARGUMENT, "cell {} is {}, and its pointer is NULL", cell,
                      is_written ? "written" : "read");
      }
      if (length > UINTPTR_MAX - start)
        throw Refusal(MENDFS_BAD_ARGUMENT, "cell {} cannot be {} bytes long", cell, length);
      uses.push_back({start, cell, is_written});
    }
  }
  // All have one length, so a cell that overlaps any overlaps a neighbour.
  std::ranges::sort(uses, {}, &Use::start);
  const auto clash = std::ranges::adjacent_find(uses, [&](const Use& low, const Use& high) {
    return (low.is_written || high.is_written) && high.start - low.start < length;
  });
  if (clash == uses.end()) return;
  throw Refusal(MENDFS_BAD_ARGUMENT, "cells {} and {} overlap, and one of them is written",
                clash[0].cell, clash[1].cell);
}

void run_checked(const Plan& plan, size_t expected_count, uint8_t* const* cells, size_t cell_count,
                 size_t length) {
  if (cell_count != expected_count) {
    throw Refusal(MENDFS_BAD_ARGUMENT, "'cell_count' is {}, and the code has {} cells", cell_count,
                  expected_count);
  }
  const std::span all(given(cells, "cells"), cell_count);
  if (length == 0) return;
  check_buffers(plan, all, length);
  plan.run(all, length);
}

}  // namespace
}  // namespace mendfs

using mendfs::given;
using mendfs::guarded;

const char* mendfs_last_error(void) { return mendfs::last_error.data(); }

mendfs_status mendfs_code_from_spec(const char* spec, mendfs_code** code) {
  const auto make = [&] {
    *given(code, "code") = nullptr;
    *code = mendfs::new_code(mendfs::Code::from_spec(given(spec, "spec")));
  };
  return guarded(make, MENDFS_BAD_SPEC);
}

mendfs_status mendfs_code_from_stored(const void* bytes, size_t size, mendfs_code** code) {
  const auto load = [&] {
    *given(code, "code") = nullptr;
    const std::string_view stored(static_cast<const char*>(given(bytes, "bytes")), size);
    *code = mendfs::new_code(mendfs::Code::deserialize(stored));
  };
  return guarded(load, MENDFS_BAD_STORED_FORM);
}

void mendfs_code_free(mendfs_code* code) { delete code; }

mendfs_status mendfs_code_stored(const mendfs_code* code, const void** bytes, size_t* size) {
  return guarded([&] {
    const std::string& stored = given(code, "code")->stored;
    *given(bytes, "bytes") = stored.data();
    *given(size, "size") = stored.size();
  });
}

mendfs_status mendfs_code_shape(const mendfs_code* code, mendfs_shape* shape) {
  return guarded([&] {
    const mendfs::Code& inner = *given(code, "code")->code;
    *given(shape, "shape") = {.spec = inner.spec().c_str(),
                              .shards = static_cast<uint32_t>(inner.n()),
                              .tolerates = static_cast<uint32_t>(inner.tolerates()),
                              .rows = static_cast<uint32_t>(inner.rows()),
                              .data = mendfs::list_of(inner.data_cells())};
  });
}

mendfs_status mendfs_encode(const mendfs_code* code, uint8_t* const* cells, size_t cell_count,
                            size_t length) {
  return guarded([&] {
    const mendfs::Code& inner = *given(code, "code")->code;
    mendfs::run_checked(inner.encode_plan(), mendfs::cell_count_of(inner), cells, cell_count,
                        length);
  });
}

mendfs_status mendfs_plan_shards(const mendfs_code* code, uint64_t lost, uint64_t unavailable,
                                 mendfs_plan** plan) {
  return guarded([&] {
    *given(plan, "plan") = nullptr;
    const mendfs::Code& inner = *given(code, "code")->code;
    mendfs::check_shards(inner, lost, "lost");
    std::vector<mendfs::Slot> wanted = mendfs::cells_of_shards(0, inner.n(), inner.rows());
    std::erase_if(wanted,
                  [&](mendfs::Slot cell) { return (lost >> cell / inner.rows() & 1) == 0; });
    *plan = mendfs::new_plan(inner, std::move(wanted), unavailable);
  });
}

mendfs_status mendfs_plan_cells(const mendfs_code* code, const uint32_t* wanted, size_t count,
                                uint64_t unavailable, mendfs_plan** plan) {
  return guarded([&] {
    *given(plan, "plan") = nullptr;
    if (count > 0) given(wanted, "wanted");
    *plan = mendfs::new_plan(*given(code, "code")->code, {wanted, wanted + count}, unavailable);
  });
}

void mendfs_plan_free(mendfs_plan* plan) { delete plan; }

mendfs_status mendfs_plan_reads(const mendfs_plan* plan, mendfs_cells* reads) {
  return guarded(
      [&] { *given(reads, "reads") = mendfs::list_of(given(plan, "plan")->plan->reads()); });
}

mendfs_status mendfs_plan_writes(const mendfs_plan* plan, mendfs_cells* writes) {
  return guarded(
      [&] { *given(writes, "writes") = mendfs::list_of(given(plan, "plan")->plan->writes()); });
}

mendfs_status mendfs_plan_run(const mendfs_plan* plan, uint8_t* const* cells, size_t cell_count,
                              size_t length) {
  return guarded([&] {
    given(plan, "plan");
    mendfs::run_checked(*plan->plan, plan->cell_count, cells, cell_count, length);
  });
}

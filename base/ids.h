#pragma once

#include <array>
#include <cstdint>
#include <type_traits>

namespace mendfs {

// Ids start at 1 and are never reused. Zero means none.
enum class StripeId : uint64_t {};
enum class InodeId : uint64_t {};
enum class DiskId : uint32_t {};
enum class CodeId : uint32_t {};

// Random, drawn when the pool is created.
using PoolId = std::array<uint8_t, 16>;

template <typename Id>
constexpr std::underlying_type_t<Id> raw(Id id) {
  return static_cast<std::underlying_type_t<Id>>(id);
}

}  // namespace mendfs

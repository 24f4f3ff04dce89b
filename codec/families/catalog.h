#pragma once

#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "codec/families/family.h"

// The families together: from a SPEC to its layout and its code.

namespace mendfs {

std::span<const Family* const> families();

// These two are lay_out() and construct() of codec/construct.h, but throw the broken rule alone.
Layout layout_of(const Spec& spec);
Construction construction_of(const Spec& given);

// With coefficients as first drawn, which need not survive every loss. For counting only.
Construction unverified_construction(const Layout& layout);

// Nothing for an invalid SPEC.
std::optional<Layout> try_lay_out(std::string_view spec);
// The family's valid candidates for a shape.
std::vector<Layout> candidate_layouts(const Family& family, int k, int m);
// The set-transformed code whose repair is quickest on hard disks at alpha <= 32, or Reed-Solomon
// where none is quicker or can be verified.
Layout default_layout(int k, int m);
// Why a pool would refuse this code without a search (too wide, too many loss patterns to verify),
// or empty.
std::string pool_objection(const Layout& layout);

}  // namespace mendfs

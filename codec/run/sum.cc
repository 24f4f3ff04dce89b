#include "codec/run/sum.h"

#include <algorithm>
#include <bitset>
#include <tuple>

#include "codec/run/field.h"

namespace mendfs {
namespace {

// Factors f and f + 1 are of one class, since (f + 1) * x = f * x + x. Class 0 needs no product.
int class_of(const Term& term) { return term.factor >> 1; }

}  // namespace

void normalize(std::vector<Term>& terms) {
  std::ranges::sort(terms, {}, &Term::slot);
  for (size_t i = 1; i < terms.size(); ++i) {
    if (terms[i].slot != terms[i - 1].slot) continue;
    terms[i].factor ^= terms[i - 1].factor;
    terms[i - 1].factor = 0;
  }
  std::erase_if(terms, [](const Term& term) { return term.factor == 0; });
}

std::vector<Link> chain_of(std::span<const Term> terms, Slot first) {
  const auto leader = std::ranges::find(terms, first, &Term::slot);
  const int leading_class = leader == terms.end() ? 0 : class_of(*leader);
  std::vector<Term> sorted(terms.begin(), terms.end());
  std::ranges::sort(sorted, {}, [&](const Term& term) {
    return std::tuple(class_of(term) != leading_class || leading_class == 0, -class_of(term),
                      term.slot != first, term.slot);
  });

  std::vector<Link> links;
  Link last;
  for (auto begin = sorted.begin(), end = begin; begin != sorted.end(); begin = end) {
    end = std::find_if(begin, sorted.end(),
                       [&](const Term& term) { return class_of(term) != class_of(*begin); });
    if (class_of(*begin) == 0) {
      for (const Term& term : std::span(begin, end)) last.sources.push_back(term.slot);
      continue;
    }
    const bool is_commoner =
        2 * std::ranges::count(begin, end, begin->factor, &Term::factor) >= end - begin;
    Link link{.factor = static_cast<uint8_t>(is_commoner ? begin->factor : begin->factor ^ 1)};
    for (const Term& term : std::span(begin, end)) {
      link.sources.push_back(term.slot);
      if (term.factor != link.factor) last.sources.push_back(term.slot);
    }
    if (!links.empty()) links.back().factor = gf::div(links.back().factor, link.factor);
    links.push_back(std::move(link));
  }
  if (links.empty() || !last.sources.empty()) links.push_back(std::move(last));
  return links;
}

int chain_cost(std::span<const Term> terms) {
  std::bitset<128> classes;
  for (const Term& term : terms) classes[class_of(term)] = true;
  classes[0] = false;
  return static_cast<int>(terms.size() * (cost::kLoad + cost::kAdd) +
                          classes.count() * (cost::kSplit + cost::kProduct) + cost::kStore);
}

}  // namespace mendfs

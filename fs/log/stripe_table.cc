#include "fs/log/stripe_table.h"

#include <set>

#include "fs/log/state.h"

namespace mendfs {

std::shared_ptr<const Code> StripeTable::code(CodeId id) const {
  return state_.codes.scheme(id)->code;
}

std::optional<CodeId> StripeTable::find_code(const Code& code) const {
  return state_.codes.find(code);
}

CodeId StripeTable::current_code() const { return state_.placements.current()->scheme()->id; }

uint64_t StripeTable::shard_file_bytes(const Stripe& stripe) const {
  return StripeLayout(stripe, state_.codes.scheme(stripe.code)).file_bytes();
}

Census StripeTable::census() const {
  StoreState& s = state_;
  std::set<DiskId> online;
  for (const MemberStatus& status : s.members.list()) {
    if (status.online) online.insert(status.member.id);
  }
  for (const DiskId disk : s.health.doubted()) online.erase(disk);
  const auto placement = s.placements.current();
  // Stripes that cannot be written at all put nothing at risk.
  const int new_stripes =
      placement->can_lose() < 0 ? placement->scheme()->code->tolerates() : placement->can_lose();
  return s.ledger.census(View(s.meta), online, placement->scheme()->id, new_stripes);
}

std::vector<StripeUse> StripeTable::stripes(StripeId after, size_t limit) const {
  return with_view(state_.meta,
                   [&](const View& view) { return state_.ledger.list(view, after, limit); });
}

std::optional<StripeUse> StripeTable::stripe(const View& view, StripeId id) const {
  auto layout = state_.ledger.find(view, id);
  if (!layout) return std::nullopt;
  return StripeUse{std::move(layout->stripe), live_bytes(view, id)};
}

StripeNews StripeTable::take_news() const { return state_.ledger.take_news(View(state_.meta)); }

std::optional<uint32_t> StripeTable::stripe_length(const View& view, StripeId id) const {
  if (const auto unsealed = state_.unsealed.find(id)) return unsealed->length;
  if (const auto layout = state_.ledger.find(view, id)) return layout->stripe.length;
  return std::nullopt;
}

uint64_t StripeTable::live_bytes(const View& view, StripeId id) const {
  return Ledger::live_bytes(view, id);
}

ShardSet StripeTable::unreachable(const Stripe& stripe) const {
  return stripe.missing | state_.io.offline(stripe);
}

}  // namespace mendfs

// Random operations, errors included, against a model that shares no code with the tree.

#include <algorithm>
#include <map>

#include "tests/tree/fixture.h"

namespace mendfs {
namespace {

struct Node {
  bool directory = false;
  std::string bytes;
  std::map<std::string, InodeId> children;
};

class Model : public TreeTest {
 protected:
  void step() {
    const uint64_t choice = below(100);
    if (choice < 20) return make_node();
    if (choice < 25) return link();
    if (choice < 33) return remove();
    if (choice < 50) return rename();
    if (choice < 98) return change_contents();
    if (choice < 99) return static_cast<void>(relocate_all());
    if (below(2) == 0) tree->sync(), crash();
  }

  void compare(InodeId id, InodeId parent) {
    const Node& node = nodes_.at(id);
    const Attributes attributes = tree->attributes(id);
    if (!node.directory) {
      ASSERT_EQ(attributes.links, names_of(id));
      ASSERT_TRUE(contents(id) == node.bytes) << "inode " << raw(id);
      return;
    }
    std::map<std::string, InodeId> expected = node.children;
    expected.insert({{".", id}, {"..", parent}});
    std::map<std::string, InodeId> listed;
    for (const auto& entry : tree->list(id, 0, 100)) listed[entry.name] = entry.attributes.id;
    ASSERT_EQ(listed, expected);
    for (const auto& [name, child] : node.children) compare(child, id);
  }

  std::map<InodeId, Node> nodes_{{kRootInode, {.directory = true}}};

 private:
  struct Place {
    InodeId directory;
    std::string name;
    InodeId id;  // Zero if the name is free.
  };

  // Zero if there is none.
  InodeId pick(bool directory) {
    std::vector<InodeId> ids;
    for (const auto& [id, node] : nodes_) {
      if (node.directory == directory) ids.push_back(id);
    }
    return ids.empty() ? InodeId{} : ids[below(std::min<size_t>(ids.size(), 8))];
  }

  Place pick_place() {
    Place place{pick(true), std::string(1, static_cast<char>('a' + below(4)))};
    const auto& children = nodes_.at(place.directory).children;
    if (children.contains(place.name)) place.id = children.at(place.name);
    return place;
  }

  static bool used(const Place& place) { return place.id != InodeId{}; }

  uint32_t names_of(InodeId id) {
    uint32_t count = 0;
    for (const auto& [directory, node] : nodes_) {
      for (const auto& [name, child] : node.children) count += child == id ? 1 : 0;
    }
    return count;
  }

  bool contains(InodeId top, InodeId id) {
    const auto& children = nodes_.at(top).children;
    return top == id || std::any_of(children.begin(), children.end(),
                                    [&](const auto& child) { return contains(child.second, id); });
  }

  void assign(const Place& place, InodeId id) {
    auto& children = nodes_.at(place.directory).children;
    children.erase(place.name);
    if (id != InodeId{}) children[place.name] = id;
  }

  void collect(InodeId id) {
    if (names_of(id) == 0) nodes_.erase(id);
  }

  static bool succeeds(int expected, const std::function<void()>& call) {
    EXPECT_EQ(error_of(call), expected);
    return expected == 0;
  }

  void make_node() {
    const Place place = pick_place();
    const bool directory = below(3) == 0;
    succeeds(used(place) ? EEXIST : 0, [&] {
      const InodeId id = make(place.directory, place.name, directory ? S_IFDIR : S_IFREG);
      nodes_[id].directory = directory;
      assign(place, id);
    });
  }

  void link() {
    const Place place = pick_place();
    const InodeId id = pick(false);
    if (id != InodeId{} &&
        succeeds(used(place) ? EEXIST : 0, [&] { tree->link(id, place.directory, place.name); })) {
      assign(place, id);
    }
  }

  int removal_error(const Place& place, bool directory) {
    if (!used(place)) return ENOENT;
    const Node& node = nodes_.at(place.id);
    if (node.directory != directory) return directory ? ENOTDIR : EISDIR;
    return node.children.empty() ? 0 : ENOTEMPTY;
  }

  void remove() {
    const Place place = pick_place();
    const bool directory = below(2) == 0;
    const auto verb = directory ? &Tree::remove_directory : &Tree::unlink;
    const auto call = [&] { (*tree.*verb)(place.directory, place.name); };
    if (!succeeds(removal_error(place, directory), call)) return;
    assign(place, {});
    collect(place.id);
  }

  int rename_error(const Place& from, const Place& to, RenameMode mode) {
    if (!used(from) || (mode == RenameMode::exchange && !used(to))) return ENOENT;
    if (mode == RenameMode::no_replace && used(to)) return EEXIST;
    if (from.id == to.id) return 0;
    if (contains(from.id, to.directory)) return EINVAL;
    if (mode == RenameMode::exchange) return contains(to.id, from.directory) ? EINVAL : 0;
    return used(to) ? removal_error(to, nodes_.at(from.id).directory) : 0;
  }

  void rename() {
    const Place from = pick_place();
    const Place to = pick_place();
    const auto mode = static_cast<RenameMode>(below(3));
    const auto call = [&] { tree->rename(from.directory, from.name, to.directory, to.name, mode); };
    if (!succeeds(rename_error(from, to, mode), call) || from.id == to.id) return;
    assign(to, from.id);
    assign(from, mode == RenameMode::exchange ? to.id : InodeId{});
    collect(to.id);
  }

  static void overwrite(std::string& bytes, size_t offset, const std::string& with) {
    if (with.empty()) return;
    bytes.resize(std::max(bytes.size(), offset + with.size()));
    bytes.replace(offset, with.size(), with);
  }

  void change_contents() {
    const InodeId id = pick(false);
    if (id == InodeId{}) return;
    std::string& bytes = nodes_.at(id).bytes;
    const size_t offset = below(4) == 0 ? bytes.size() % 100'000 : below(60'000);
    const size_t length = 1 + below(below(2) == 0 ? 100 : 40'000);
    const uint64_t choice = below(10);
    if (choice < 6) {
      const std::string data = noise(length);
      tree->write(id, offset, as_bytes(data));
      overwrite(bytes, offset, data);
    } else if (choice < 7) {
      tree->set_attributes(id, {.size = offset});
      bytes.resize(offset);
    } else if (choice < 8) {
      tree->punch(id, {offset, length});
      const size_t size = bytes.size();
      overwrite(bytes, offset, std::string(length, '\0'));
      bytes.resize(size);
    } else {
      clone(id, offset, length);
    }
  }

  void clone(InodeId to, size_t offset, size_t length) {
    const InodeId from = pick(false);
    const size_t start = below(nodes_.at(from).bytes.size() + 1);
    const std::string data = nodes_.at(from).bytes.substr(start, length);
    const bool overlaps =
        from == to && start < offset + data.size() && offset < start + data.size();
    succeeds(overlaps ? EINVAL : 0, [&] {
      EXPECT_EQ(tree->clone(from, {start, length}, to, offset), data.size());
      overwrite(nodes_.at(to).bytes, offset, data);
    });
  }
};

TEST_F(Model, AgreesWithTheTree) {
  for (int round = 0; round < 60 && !HasFailure(); ++round) {
    for (int i = 0; i < 50; ++i) step();
    compare(kRootInode, kRootInode);
    EXPECT_EQ(tree->inode_count(), nodes_.size());
    expect_sound();
  }
}

}  // namespace
}  // namespace mendfs

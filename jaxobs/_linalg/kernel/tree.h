// The tree of fronts that `_plan.py` describes, checked so that no index is out of
// range.
#pragma once

#include <climits>
#include <cstdint>
#include <stdexcept>
#include <vector>

#include "dense.h"

namespace jaxobs {

inline void require(bool holds, const char* message) {
  if (!holds) throw std::invalid_argument(message);
}

// A front's rows are its p pivots, and then the b unknowns of its boundary.
struct Front {
  int p, b;
  int first_pivot;
  int64_t panel_start;
  const int*
      in_parent;  // The parent's row for each unknown of the boundary, ascending.
  const Front* children[2] = {};
  int child_count = 0;
  int64_t subtree_length = 0;  // The numbers in its panel and in all those below it.
  int height = 0;

  // Its part of a factor, which is (p + b) x p by columns, and so the transpose of
  // JAX's.
  View panel(double* factor) const { return view_of(factor + panel_start, p + b, p); }
};

class Tree {
 public:
  // Each row of `table` holds p, b and two children, where -1 stands for no child.
  // Children come before their parent, so the last front is the root.
  Tree(const int* table, int64_t count, const int* in_parent, int64_t in_parent_size)
      : fronts_(count) {
    std::vector<int> parent_count(count);
    int64_t boundary_start = 0;
    for (int64_t index = 0; index < count; ++index) {
      const int* row = table + 4 * index;
      const int p = row[0], b = row[1];
      require(p >= 0 && b >= 0 && int64_t{unknowns} + p + b <= INT_MAX &&
                  boundary_start + b <= in_parent_size,
              "A front's size is out of range.");
      Front& front = fronts_[index];
      front = {p, b, unknowns, factor_length, in_parent + boundary_start};
      front.subtree_length = int64_t{p + b} * p;
      unknowns += p;
      boundary_start += b;
      factor_length += front.subtree_length;
      for (int child : {row[2], row[3]}) {
        if (child == -1) continue;
        require(0 <= child && child < index && ++parent_count[child] == 1,
                "The fronts do not form a tree.");
        adopt(front, fronts_[child]);
      }
    }
    require(count > 0 && root().b == 0 &&
                std::count(parent_count.begin(), parent_count.end(), 0) == 1,
            "The fronts do not have a single root.");
  }

  const Front& root() const { return fronts_.back(); }

  int unknowns = 0;
  int64_t factor_length = 0;

 private:
  static constexpr int kMaxHeight = 500;  // The sweeps recurse, on a thread's stack.

  static void adopt(Front& parent, const Front& child) {
    int previous = -1;
    for (int i = 0; i < child.b; previous = child.in_parent[i++]) {
      require(previous < child.in_parent[i] && child.in_parent[i] < parent.p + parent.b,
              "A boundary does not lie in its parent.");
    }
    parent.children[parent.child_count++] = &child;
    parent.subtree_length += child.subtree_length;
    parent.height = std::max(parent.height, child.height + 1);
    require(parent.height < kMaxHeight, "The tree is too deep.");
  }

  std::vector<Front> fronts_;
};

// Where the entries of a sparse symmetric matrix lie in the fronts. Each unknown has
// `width` entries, whose places are rows of its front, or -1 above the diagonal.
struct Places {
  const int* rows;
  int width;

  // Puts the front's own entries in its panel.
  void scatter(const Front& front, const double* entries, View panel) const {
    for_each(front, [&](int64_t entry, int pivot) {
      if (rows[entry] >= 0) panel(rows[entry], pivot) = entries[entry];
    });
  }

  // Takes them from its panel, with zeros above the diagonal.
  void gather(const Front& front, View panel, double* entries) const {
    for_each(front, [&](int64_t entry, int pivot) {
      entries[entry] = rows[entry] >= 0 ? panel(rows[entry], pivot) : 0;
    });
  }

  template <typename Visit>
  void for_each(const Front& front, Visit visit) const {
    int64_t entry = int64_t{front.first_pivot} * width;
    for (int pivot = 0; pivot < front.p; ++pivot) {
      for (int slot = 0; slot < width; ++slot, ++entry) {
        require(rows[entry] < front.p + front.b, "An entry lies outside its front.");
        visit(entry, pivot);
      }
    }
  }
};

}  // namespace jaxobs

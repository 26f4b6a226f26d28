// The multifrontal sweeps. `_sweeps.py` has the same ones in plain JAX.
//
// A front is the dense symmetric matrix [[F_pp, F_bp'], [F_bp, F_bb]], of which only
// the lower triangle is kept. Its panel of the factor is G = F_pp^-1 above Y = F_bp G,
// and it hands the update F_bb - Y F_bp' to its parent. A leading d marks a tangent.
#pragma once

#include <array>
#include <cmath>
#include <limits>

#include "dense.h"
#include "team.h"
#include "tree.h"

namespace jaxobs {

// Smaller pieces of work than these are not worth handing to another thread.
constexpr int64_t kSharedSubtreeLength = 20'000;
constexpr int kBlockSize = 256;

// A symmetric matrix on a front: its first p columns, and the b x b corner that is
// left.
struct Split {
  View panel, corner;

  // Calls `visit(cell of the child's matrix, cell of this one)` on the lower triangle
  // of a matrix on the child's boundary.
  template <typename Visit>
  void pair_with(const Front& child, View of_child, Visit visit) const {
    const int p = panel.columns;
    for (int j = 0; j < child.b; ++j) {
      const int column = child.in_parent[j], skipped = column < p ? 0 : p;
      double* here = column < p ? panel.column(column) : corner.column(column - p);
      double* there = of_child.column(j);
      for (int i = j; i < child.b; ++i) {
        visit(there[i], here[child.in_parent[i] - skipped]);
      }
    }
  }
};

class Sweeps {
 public:
  Sweeps(const Tree& tree, Team& team) : tree_(tree), team_(team) {}

  // Writes the factor of the matrix with those `entries`, and returns its log
  // determinant. Both are NaN unless the matrix is positive definite.
  double eliminate(Places places, const double* entries, double* factor) {
    std::vector<double> logs(tree_.unknowns);
    ascend(tree_.root(), places, entries, factor, [&](const Front& front, Split F) {
      eliminate_front(F, logs.data() + front.first_pivot);
    });
    double log_det = 0;
    for (double term : logs) log_det += term;
    if (std::isfinite(log_det)) return log_det;
    std::fill_n(factor, tree_.factor_length, kNaN);
    return kNaN;
  }

  // Replaces each column of X by the solution that has it as its right side.
  void substitute(double* factor, View X) {
    team_.for_ranges(X.columns, kBlockSize / 4, [&](int first, int count) {
      substitute_up(tree_.root(), factor, X.column_range(first, count));
      substitute_down(tree_.root(), factor, X.column_range(first, count),
                      Matrix(0, count));
    });
  }

  // Writes the entries of S = A^-1 that have places, by Takahashi's recursion: with
  // S_bb from the parent, S_bp = -S_bb Y and S_pp = G - Y' S_bp.
  void invert(Places places, double* factor, double* inverse) {
    descend<1>(tree_.root(), {}, places, inverse, [&](const Front& front, auto S) {
      invert_front(S[0], front.panel(factor));
    });
  }

  // Writes the change of those entries that a `change` of the matrix's entries causes.
  void invert_tangent(Places places, double* factor, const double* change,
                      double* inverse_change) {
    std::unique_ptr<double[]> tangent(new double[tree_.factor_length]);
    prefer_large_pages(tangent.get(), tree_.factor_length);
    ascend(tree_.root(), places, change, tangent.get(),
           [&](const Front& front, Split dF) {
             eliminate_front_tangent(dF, front.panel(factor));
           });
    descend<2>(tree_.root(), {}, places, inverse_change,
               [&](const Front& front, auto S) {
                 invert_front(S[0], front.panel(factor));
                 invert_front_tangent(S[1], S[0], front.panel(factor),
                                      front.panel(tangent.get()));
               });
  }

 private:
  static constexpr double kNaN = std::numeric_limits<double>::quiet_NaN();

  // The rows of a panel that belong to the pivots, and those of the boundary.
  static View top(View panel) { return panel.row_range(0, panel.columns); }
  static View bottom(View panel) {
    return panel.row_range(panel.columns, panel.rows - panel.columns);
  }

  template <typename Body>
  void for_children(const Front& front, Body body) {
    if (front.subtree_length >= kSharedSubtreeLength) {
      team_.for_each(front.child_count, body);
    } else {
      for (int child = 0; child < front.child_count; ++child) body(child);
    }
  }

  // From the leaves up, assembles each front in its panel of `output`, and lets `step`
  // turn it into the panel and the update. Returns the update.
  template <typename Step>
  Matrix ascend(const Front& front, Places places, const double* entries,
                double* output, const Step& step) {
    Matrix updates[2];
    for_children(front, [&](int child) {
      updates[child] = ascend(*front.children[child], places, entries, output, step);
    });
    Matrix corner(front.b, front.b);
    const Split F{front.panel(output), corner};
    F.panel.fill(0);
    F.corner.fill(0);
    places.scatter(front, entries, F.panel);
    for (int child = 0; child < front.child_count; ++child) {
      F.pair_with(*front.children[child], updates[child],
                  [](double update, double& cell) { cell += update; });
      updates[child] = {};
    }
    if (front.p) step(front, F);
    return corner;
  }

  // From the root down, lets `step` extend N matrices from each front's boundary to the
  // whole front. Writes the entries of the last of them to `output`.
  template <size_t N, typename Step>
  void descend(const Front& front, std::array<Matrix, N> corners, Places places,
               double* output, const Step& step) {
    std::array<Matrix, N> panels, handed_down[2];
    std::array<Split, N> S;
    for (size_t n = 0; n < N; ++n) {
      panels[n] = Matrix(front.p + front.b, front.p);
      S[n] = {panels[n], corners[n]};
    }
    if (front.p) step(front, S);
    places.gather(front, panels[N - 1], output);
    for (int child = 0; child < front.child_count; ++child) {
      const Front& below = *front.children[child];
      for (size_t n = 0; n < N; ++n) {
        handed_down[child][n] = Matrix(below.b, below.b);
        S[n].pair_with(below, handed_down[child][n],
                       [](double& copy, double cell) { copy = cell; });
      }
    }
    panels = {};
    corners = {};
    for_children(front, [&](int child) {
      descend(*front.children[child], std::move(handed_down[child]), places, output,
              step);
    });
  }

  // With F_pp = L L' and W = L^-1, the update loses (F_bp W')(F_bp W')'. That keeps the
  // digits that forming it from G would lose.
  void eliminate_front(Split F, double* logs) {
    const View G = top(F.panel), Y = bottom(F.panel);
    Matrix W(G.rows, G.rows);
    W.copy_from(G);
    const bool definite = invert_root(W);
    for (int i = 0; i < W.rows; ++i) logs[i] = definite ? -2 * std::log(W(i, i)) : kNaN;
    team_.for_ranges(Y.rows, kBlockSize, [&](int first, int count) {
      multiply_by_triangle(Y.row_range(first, count), transposed(W));
    });
    team_.for_ranges(Y.rows, kBlockSize, [&](int first, int count) {
      const View strip = F.corner.column_range(first, count),
                 half = Y.row_range(first, count);
      const int next = first + count, rest = Y.rows - next;
      subtract_square(strip.row_range(first, count), half);
      add_product(strip.row_range(next, rest), -1, Y.row_range(next, rest),
                  transposed(half));
    });
    // G = W' W and Y = (F_bp W') W, so one product gives the whole panel.
    for (int j = 0; j < G.columns; ++j) {
      for (int i = 0; i < G.rows; ++i) G(i, j) = i <= j ? W(j, i) : 0;
    }
    team_.for_ranges(F.panel.rows, kBlockSize, [&](int first, int count) {
      multiply_by_triangle(F.panel.row_range(first, count), W);
    });
  }

  // With T = dF_bp - Y dF_pp: dG = -G dF_pp G, dY = T G, and the update's tangent is
  // dF_bb - T Y' - Y dF_bp'.
  void eliminate_front_tangent(Split dF, View factor) {
    const View G = top(factor), Y = bottom(factor);
    mirror(top(dF.panel));
    Matrix reduced(factor.rows, factor.columns);  // -G dF_pp above T.
    reduced.copy_from(dF.panel);
    top(reduced).fill(0);
    add_shared_product(reduced, -1, factor, top(dF.panel));
    team_.for_ranges(Y.rows, kBlockSize / 4, [&](int first, int count) {
      auto strip = [&](View rows) { return rows.row_range(first, count); };
      auto lower = [&](View rows) { return rows.row_range(first, Y.rows - first); };
      const View C = lower(dF.corner.column_range(first, count));
      add_product(C, -1, lower(bottom(reduced)), transposed(strip(Y)));
      add_product(C, -1, lower(Y), transposed(strip(bottom(dF.panel))));
    });
    dF.panel.fill(0);
    add_shared_product(dF.panel, 1, reduced, G);
  }

  void invert_front(Split S, View factor) {
    top(S.panel).copy_from(top(factor));
    bottom(S.panel).fill(0);
    subtract_from_bottom(S.panel, S.corner, bottom(factor));
    subtract_from_top(S.panel, bottom(factor), bottom(S.panel));
  }

  // dS_bp = -dS_bb Y - S_bb dY, and dS_pp = dG - dY' S_bp - Y' dS_bp.
  void invert_front_tangent(Split dS, Split S, View factor, View tangent) {
    top(dS.panel).copy_from(top(tangent));
    bottom(dS.panel).fill(0);
    subtract_from_bottom(dS.panel, dS.corner, bottom(factor));
    subtract_from_bottom(dS.panel, S.corner, bottom(tangent));
    subtract_from_top(dS.panel, bottom(tangent), bottom(S.panel));
    subtract_from_top(dS.panel, bottom(factor), bottom(dS.panel));
  }

  // Takes S B from the boundary's rows of a panel, for a symmetric S.
  void subtract_from_bottom(View panel, View S, View B) {
    team_.for_ranges(panel.columns, kBlockSize / 2, [&](int first, int count) {
      subtract_symmetric_product(bottom(panel).column_range(first, count), S,
                                 B.column_range(first, count));
    });
  }

  // Takes A' B from the pivots' rows of a panel, in the lower triangle at least.
  void subtract_from_top(View panel, View A, View B) {
    team_.for_ranges(panel.columns, kBlockSize / 2, [&](int first, int count) {
      const int rest = panel.columns - first;
      add_product(panel.column_range(first, count).row_range(first, rest), -1,
                  transposed(A.column_range(first, rest)),
                  B.column_range(first, count));
    });
  }

  void add_shared_product(View C, double scale, View A, View B) {
    team_.for_ranges(C.rows, kBlockSize, [&](int first, int count) {
      add_product(C.row_range(first, count), scale, A.row_range(first, count), B);
    });
  }

  // Leaves G r in the pivots' rows of X, where r is their reduced right side. Returns a
  // matrix on the front, whose boundary's rows are to be added to the parent's.
  Matrix substitute_up(const Front& front, double* factor, View X) {
    Matrix updates[2];
    for_children(front, [&](int child) {
      updates[child] = substitute_up(*front.children[child], factor, X);
    });
    const View pivots = X.row_range(front.first_pivot, front.p);
    Matrix R(front.p + front.b, X.columns);
    const View R_p = R.row_range(0, front.p), R_b = R.row_range(front.p, front.b);
    R_p.copy_from(pivots);
    R_b.fill(0);
    for (int child = 0; child < front.child_count; ++child) {
      const Front& below = *front.children[child];
      for (int j = 0; j < X.columns; ++j) {
        for (int i = 0; i < below.b; ++i) {
          R(below.in_parent[i], j) += updates[child](below.p + i, j);
        }
      }
    }
    pivots.fill(0);
    add_product(pivots, 1, top(front.panel(factor)), R_p);
    add_product(R_b, -1, bottom(front.panel(factor)), R_p);
    return R;
  }

  // Given the solution on the boundary, takes Y' times it from the pivots' rows of X.
  void substitute_down(const Front& front, double* factor, View X, View boundary) {
    const View pivots = X.row_range(front.first_pivot, front.p);
    add_product(pivots, -1, transposed(bottom(front.panel(factor))), boundary);
    for_children(front, [&](int child) {
      const Front& below = *front.children[child];
      Matrix known(below.b, X.columns);
      for (int j = 0; j < X.columns; ++j) {
        for (int i = 0; i < below.b; ++i) {
          const int row = below.in_parent[i];
          known(i, j) = row < front.p ? pivots(row, j) : boundary(row - front.p, j);
        }
      }
      substitute_down(below, factor, X, known);
    });
  }

  const Tree& tree_;
  Team& team_;
};

}  // namespace jaxobs

// The entries of a sum of squares D'D, for matrices D held as `_rows.py` describes.
#pragma once

#include <cstdint>

namespace jaxobs {

struct Rows {
  int64_t count;
  int points;
  const int* unknowns;         // On (row, point).
  const double* coefficients;  // Likewise.
  const int* slots;            // On (point, point): the entry that couples the two.

  // Adds D'D to the `width` entries of each of `size` unknowns from `first` on. Threads
  // that take different unknowns so never write to the same entry.
  void add_gram(int first, int size, int width, double* entries) const {
    for (int64_t start = 0; start < count * points; start += points) {
      const double* weights = coefficients + start;
      for (int a = 0; a < points; ++a) {
        const int unknown = unknowns[start + a];
        if (unknown < first || unknown >= first + size) continue;
        double* of_unknown = entries + int64_t{unknown} * width;
        const double weight = weights[a];
        for (int b = 0; b < points; ++b) {
          of_unknown[slots[a * points + b]] += weight * weights[b];
        }
      }
    }
  }
};

}  // namespace jaxobs

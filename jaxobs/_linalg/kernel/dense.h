// Dense matrices, stored by columns, and the BLAS and LAPACK routines that act on them.
#pragma once

#include <algorithm>
#include <cstdint>
#include <memory>
#include <mutex>

#if __has_include(<sys/mman.h>)
#include <sys/mman.h>
#endif

namespace jaxobs {

// A window on numbers that something else owns. Columns lie `stride` numbers apart.
struct View {
  double* data = nullptr;
  int rows = 0, columns = 0, stride = 1;

  double* column(int j) const { return data + int64_t{j} * stride; }
  double& operator()(int i, int j) const { return column(j)[i]; }

  View row_range(int first, int count) const {
    return {columns ? data + first : data, count, columns, stride};
  }
  View column_range(int first, int count) const {
    return {rows ? column(first) : data, rows, count, stride};
  }
  void fill(double value) const {
    for (int j = 0; rows && j < columns; ++j) std::fill_n(column(j), rows, value);
  }
  void copy_from(View source) const {
    for (int j = 0; rows && j < columns; ++j) {
      std::copy_n(source.column(j), rows, column(j));
    }
  }
};

inline View view_of(double* data, int rows, int columns) {
  return {data, rows, columns, std::max(rows, 1)};
}

// Touching fresh memory in small pages can cost more than the arithmetic done on it.
inline void prefer_large_pages([[maybe_unused]] double* data,
                               [[maybe_unused]] int64_t count) {
#ifdef MADV_HUGEPAGE
  constexpr uintptr_t kLargePage = 2 << 20;
  uintptr_t begin = (uintptr_t(data) + kLargePage - 1) & ~(kLargePage - 1);
  uintptr_t end = uintptr_t(data + count) & ~(kLargePage - 1);
  if (begin < end) madvise(reinterpret_cast<void*>(begin), end - begin, MADV_HUGEPAGE);
#endif
}

// A matrix that owns its numbers. They are not set to begin with.
class Matrix : public View {
 public:
  Matrix() = default;
  Matrix(int rows, int columns) : storage_(new double[int64_t{rows} * columns]) {
    View::operator=(view_of(storage_.get(), rows, columns));
    prefer_large_pages(data, int64_t{rows} * columns);
  }

 private:
  std::unique_ptr<double[]> storage_;
};

// SciPy's routines, whose addresses `_native.py` fills in. So there is nothing to link.
struct Routines {
  using Flag = const char*;
  using Size = const int*;
  using In = const double*;
  using Out = double*;

  void (*dgemm)(Flag, Flag, Size, Size, Size, In, In, Size, In, Size, In, Out, Size);
  void (*dgemv)(Flag, Size, Size, In, In, Size, In, Size, In, Out, Size);
  void (*dsymm)(Flag, Flag, Size, Size, In, In, Size, In, Size, In, Out, Size);
  void (*dsyrk)(Flag, Flag, Size, Size, In, In, Size, In, Out, Size);
  void (*dtrmm)(Flag, Flag, Flag, Flag, Size, Size, In, In, Size, Out, Size);
  void (*dpotrf)(Flag, Size, Out, Size, int*);
  void (*dtrtri)(Flag, Flag, Size, Out, Size, int*);
  int (*exchange_thread_count)(int);  // Null unless the library is OpenBLAS.
};
inline Routines blas;

// While any of these exists, OpenBLAS uses no threads of its own. They would fight the
// kernel's, and halve its speed.
class SerialBlas {
 public:
  SerialBlas() {
    std::lock_guard lock(mutex_);
    if (blas.exchange_thread_count && users_++ == 0)
      usual_ = blas.exchange_thread_count(1);
  }
  ~SerialBlas() {
    std::lock_guard lock(mutex_);
    if (blas.exchange_thread_count && --users_ == 0) blas.exchange_thread_count(usual_);
  }

 private:
  static inline std::mutex mutex_;
  static inline int users_ = 0, usual_ = 1;
};

// A factor of a product, which is taken as it is or transposed.
struct Operand {
  View view;
  const char* form;
  Operand(View view, const char* form = "N") : view(view), form(form) {}
};
inline Operand transposed(View view) { return {view, "T"}; }

constexpr double kOne = 1, kMinusOne = -1;

// C += scale A B.
inline void add_product(View C, double scale, Operand A, Operand B) {
  const View &a = A.view, &b = B.view;
  const int inner = *A.form == 'N' ? a.columns : a.rows, adjacent = 1;
  if (!C.rows || !C.columns || !inner) return;
  if (C.columns == 1 && *B.form == 'N') {
    blas.dgemv(A.form, &a.rows, &a.columns, &scale, a.data, &a.stride, b.data,
               &adjacent, &kOne, C.data, &adjacent);
  } else {
    blas.dgemm(A.form, B.form, &C.rows, &C.columns, &inner, &scale, a.data, &a.stride,
               b.data, &b.stride, &kOne, C.data, &C.stride);
  }
}

// C -= S B, where only the lower triangle of the symmetric S is read.
inline void subtract_symmetric_product(View C, View S, View B) {
  if (!C.rows || !C.columns) return;
  blas.dsymm("L", "L", &C.rows, &C.columns, &kMinusOne, S.data, &S.stride, B.data,
             &B.stride, &kOne, C.data, &C.stride);
}

// C -= A A', in the lower triangle of C.
inline void subtract_square(View C, View A) {
  if (!C.rows || !A.columns) return;
  blas.dsyrk("L", "N", &C.rows, &A.columns, &kMinusOne, A.data, &A.stride, &kOne,
             C.data, &C.stride);
}

// Replaces B by B W, where W is lower triangular before any transposing.
inline void multiply_by_triangle(View B, Operand W) {
  if (!B.rows || !B.columns) return;
  blas.dtrmm("R", "L", W.form, "N", &B.rows, &B.columns, &kOne, W.view.data,
             &W.view.stride, B.data, &B.stride);
}

// Replaces the lower triangle of F = L L' by L^-1. Returns false if there is no such L.
inline bool invert_root(View F) {
  int failure = 0;
  blas.dpotrf("L", &F.rows, F.data, &F.stride, &failure);
  if (!failure) blas.dtrtri("L", "N", &F.rows, F.data, &F.stride, &failure);
  return !failure;
}

// Copies the lower triangle of a square matrix into the upper.
inline void mirror(View S) {
  for (int j = 0; j < S.columns; ++j) {
    for (int i = j + 1; i < S.rows; ++i) S(j, i) = S(i, j);
  }
}

}  // namespace jaxobs

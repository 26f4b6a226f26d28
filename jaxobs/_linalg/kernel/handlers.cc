// The kernel's entry points, for XLA's foreign function interface. `_native.py` calls
// them.

#include <memory>
#include <new>

#include "gram.h"
#include "sweeps.h"
#include "xla/ffi/api/ffi.h"

namespace jaxobs {
namespace {

namespace ffi = xla::ffi;

using Table = ffi::BufferR2<ffi::S32>;
using Indices = ffi::BufferR1<ffi::S32>;
using Entries = ffi::BufferR2<ffi::F64>;
using Factor = ffi::BufferR1<ffi::F64>;
using Vectors = ffi::Buffer<ffi::F64>;
template <typename Buffer>
using Out = ffi::Result<Buffer>;

// OpenBLAS has room for only so many callers at once.
constexpr int64_t kMaxThreads = 32;

// Runs `work(team)` with help from XLA's own threads, which ours would only fight, if
// the `length` that it works on is worth it. No exception may pass on into XLA.
template <typename Work>
ffi::Error run(ffi::ThreadPool pool, int64_t length, Work work) {
  ffi::Error outcome;
  std::shared_ptr<Team> team;
  try {
    const SerialBlas serial_blas;
    team = std::make_shared<Team>();
    const int64_t threads =
        std::min({pool.num_threads(), kMaxThreads, length / kSharedSubtreeLength});
    for (int i = 1; i < threads; ++i) pool.Schedule([team] { team->help(); });
    work(*team);
  } catch (const std::bad_alloc&) {
    outcome = {ffi::ErrorCode::kResourceExhausted,
               "Out of memory in the sparse solver."};
  } catch (const std::exception& error) {
    outcome = ffi::Error::InvalidArgument(error.what());
  }
  if (team) team->dismiss();
  return outcome;
}

Tree checked_tree(Table fronts, Indices in_parent, const Factor& factor) {
  require(fronts.dimensions()[1] == 4, "The table of fronts needs four columns.");
  Tree tree(fronts.typed_data(), fronts.dimensions()[0], in_parent.typed_data(),
            in_parent.element_count());
  require(tree.factor_length == factor.dimensions()[0],
          "The factor is another plan's.");
  return tree;
}

Places checked_places(const Tree& tree, Table places, const Entries& entries) {
  require(places.dimensions()[0] == tree.unknowns &&
              places.dimensions() == entries.dimensions(),
          "The entries are another plan's.");
  return {places.typed_data(), static_cast<int>(places.dimensions()[1])};
}

double* in_large_pages(Out<Entries> entries) {
  prefer_large_pages(entries->typed_data(), entries->element_count());
  return entries->typed_data();
}

// Each matrix D comes as three arguments: its unknowns, its coefficients and its slots.
Rows checked_rows(ffi::RemainingArgs terms, size_t first, int width) {
  const auto unknowns = terms.get<Table>(first), slots = terms.get<Table>(first + 2);
  const auto coefficients = terms.get<Entries>(first + 1);
  require(unknowns.has_value() && coefficients.has_value() && slots.has_value(),
          "A term is incomplete.");
  const int64_t count = unknowns->dimensions()[0], points = unknowns->dimensions()[1];
  require(unknowns->dimensions() == coefficients->dimensions() && points <= width &&
              slots->dimensions()[0] == points && slots->dimensions()[1] == points,
          "A term's shapes disagree.");
  require(std::all_of(slots->typed_data(), slots->typed_data() + points * points,
                      [&](int slot) { return 0 <= slot && slot < width; }),
          "A term reaches beyond the stencil.");
  return {count, static_cast<int>(points), unknowns->typed_data(),
          coefficients->typed_data(), slots->typed_data()};
}

ffi::Error gram(ffi::ThreadPool pool, ffi::RemainingArgs terms, Out<Entries> entries) {
  return run(pool, entries->element_count(), [&](Team& team) {
    const int size = entries->dimensions()[0], width = entries->dimensions()[1];
    double* sums = in_large_pages(entries);
    const int share =
        size / std::clamp<int64_t>(pool.num_threads(), 1, kMaxThreads) + 1;
    team.for_ranges(size, share, [&](int first, int count) {
      std::fill_n(sums + int64_t{first} * width, int64_t{count} * width, 0.0);
      for (size_t term = 0; term < terms.size(); term += 3) {
        checked_rows(terms, term, width).add_gram(first, count, width, sums);
      }
    });
  });
}

ffi::Error eliminate(ffi::ThreadPool pool, Table fronts, Indices in_parent,
                     Table places, Entries entries, Out<Factor> factor,
                     Out<ffi::BufferR0<ffi::F64>> log_det) {
  return run(pool, factor->element_count(), [&](Team& team) {
    const Tree tree = checked_tree(fronts, in_parent, *factor);
    prefer_large_pages(factor->typed_data(), tree.factor_length);
    *log_det->typed_data() = Sweeps(tree, team)
                                 .eliminate(checked_places(tree, places, entries),
                                            entries.typed_data(), factor->typed_data());
  });
}

ffi::Error substitute(ffi::ThreadPool pool, Table fronts, Indices in_parent,
                      Factor factor, Vectors right_sides, Out<Vectors> solutions) {
  return run(pool, factor.element_count(), [&](Team& team) {
    const Tree tree = checked_tree(fronts, in_parent, factor);
    const auto shape = right_sides.dimensions();
    require(shape.size() > 0 && shape.back() == tree.unknowns && tree.unknowns > 0 &&
                shape == solutions->dimensions(),
            "The right sides are another plan's.");
    const int64_t length = right_sides.element_count();
    require(length / tree.unknowns <= INT_MAX, "There are too many right sides.");
    prefer_large_pages(solutions->typed_data(), length);
    std::copy_n(right_sides.typed_data(), length, solutions->typed_data());
    const View X =
        view_of(solutions->typed_data(), tree.unknowns, length / tree.unknowns);
    Sweeps(tree, team).substitute(factor.typed_data(), X);
  });
}

ffi::Error invert(ffi::ThreadPool pool, Table fronts, Indices in_parent, Table places,
                  Factor factor, Out<Entries> inverse) {
  return run(pool, factor.element_count(), [&](Team& team) {
    const Tree tree = checked_tree(fronts, in_parent, factor);
    Sweeps(tree, team)
        .invert(checked_places(tree, places, *inverse), factor.typed_data(),
                in_large_pages(inverse));
  });
}

ffi::Error invert_tangent(ffi::ThreadPool pool, Table fronts, Indices in_parent,
                          Table places, Factor factor, Entries change,
                          Out<Entries> inverse_change) {
  return run(pool, factor.element_count(), [&](Team& team) {
    const Tree tree = checked_tree(fronts, in_parent, factor);
    checked_places(tree, places, *inverse_change);
    Sweeps(tree, team)
        .invert_tangent(checked_places(tree, places, change), factor.typed_data(),
                        change.typed_data(), in_large_pages(inverse_change));
  });
}

auto with_tree() {
  return ffi::Ffi::Bind().Ctx<ffi::ThreadPool>().Arg<Table>().Arg<Indices>();
}

}  // namespace

#pragma GCC visibility push(default)

// `hatch_build.py` gives this checksum of the sources.
extern "C" int jaxobs_checksum() { return JAXOBS_CHECKSUM; }

extern "C" void jaxobs_set_routines(const Routines* routines) { blas = *routines; }

XLA_FFI_DEFINE_HANDLER_SYMBOL(
    jaxobs_gram, gram,
    ffi::Ffi::Bind().Ctx<ffi::ThreadPool>().RemainingArgs().Ret<Entries>());
XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxobs_eliminate, eliminate,
                              with_tree()
                                  .Arg<Table>()
                                  .Arg<Entries>()
                                  .Ret<Factor>()
                                  .Ret<ffi::BufferR0<ffi::F64>>());
XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxobs_substitute, substitute,
                              with_tree().Arg<Factor>().Arg<Vectors>().Ret<Vectors>());
XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxobs_invert, invert,
                              with_tree().Arg<Table>().Arg<Factor>().Ret<Entries>());
XLA_FFI_DEFINE_HANDLER_SYMBOL(
    jaxobs_invert_tangent, invert_tangent,
    with_tree().Arg<Table>().Arg<Factor>().Arg<Entries>().Ret<Entries>());

#pragma GCC visibility pop

}  // namespace jaxobs

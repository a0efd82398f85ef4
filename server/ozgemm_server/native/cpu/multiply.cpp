// Blocks the INT8 products for the caches: a panel of A stays in L1, and a band of B and the INT32
// sums in L2. Sums are reduced while they are still in L1.
#include "multiply.h"

#include "kernel.h"

namespace oz {
namespace {

constexpr i64 kBlockRows = 64 * kPanelRows, kBlockPanels = 4;
constexpr i64 kBlockColumns = kBlockPanels * kPanelColumns;
// Each term is at most 2^14, and the kernels wrap harmlessly on the way.
constexpr i64 kBandsInInt32 = (1 << 17) / kBand - 1;

struct Block {
  alignas(64) i32 sums[kBlockRows / kPanelRows][kBlockPanels * kPanelEntries];
};

template <bool Add>
void fold(const Product& product, const i32* from, i64 panels, const Sums& sums, i64 row,
          i64 column) {
  const Reducer reduce = product.reducer;
  for (i64 i = 0; i < kPanelRows; ++i) {
    for (i64 panel = 0; panel < panels; ++panel) {
      const i32* sum = from + panel * kPanelEntries + i * kPanelColumns;
      const i64 at =
          product.plane * sums.stride + (row + i) * sums.columns + column + panel * kPanelColumns;
      if (reduce.p) {
        i8* out = sums.residues + at;
        OZ_LANES
        for (i64 j = 0; j < kPanelColumns; ++j) out[j] = reduce(sum[j], Add ? out[j] : 0);
      } else {
        i64* out = sums.totals + at;
        OZ_LANES
        for (i64 j = 0; j < kPanelColumns; ++j) out[j] = sum[j] + (Add ? out[j] : 0);
      }
    }
  }
}

void multiply_block(const Team& team, const Planes& a, const Planes& b, const Product& product,
                    const Sums& sums, bool add, i64 row0, i64 column0, Block& block) {
  const i64 rows = lesser(kBlockRows, a.count - row0);
  const i64 panels = lesser(kBlockColumns, b.count - column0) / kPanelColumns;
  const i64 bands = ceil_div(a.depth, kBand), steps = product.terms * bands;
  for (i64 step = 0; step < steps && !team.stopped(); ++step) {
    const i32* factors = product.factors[step / bands];
    const i64 start = step % bands * kBand, held = step % kBandsInInt32;
    const bool last = step + 1 == steps || held + 1 == kBandsInInt32;
    for (i64 row = 0; row < rows; row += kPanelRows) {
      i32* partial = block.sums[steps == 1 ? 0 : row / kPanelRows];
      multiply_panels(band_at(a, factors[0], start, row0 + row),
                      band_at(b, factors[1], start, column0), band_width(a, start), panels, partial,
                      held > 0);
      if (last)
        (add ? fold<true> : fold<false>)(product, partial, panels, sums, row0 + row, column0);
    }
    add |= last;
  }
}

}  // namespace

OZ_EXPORT i64 oz_multiply(const Team& team, const Planes& a, const Planes& b,
                          const Product* products, i64 count, const Sums& sums, i64 add) {
  const i64 down = ceil_div(a.count, kBlockRows), across = ceil_div(b.count, kBlockColumns);
  const auto run = [&](i64 task, Block& block) {
    const i64 index = task % (down * across);
    multiply_block(team, a, b, products[task / (down * across)], sums, add,
                   index % down * kBlockRows, index / down * kBlockColumns, block);
    return 0;
  };
  const double cycles = double(count) * a.count * b.count * a.depth / 64;
  return run_tasks<Block>(team, count * down * across, cycles, run);
}

// Runs the bare kernel on data that stays in cache, and returns the INT8 operations done.
OZ_EXPORT i64 oz_exercise_kernel(const Team& team, i64 tasks) {
  constexpr i64 kRepeats = 256;
  struct Data {
    alignas(64) i8 a[2 * kPanelRows * kBand] = {}, b[kBlockColumns * kBand] = {};
    alignas(64) i32 sums[kBlockPanels * kPanelEntries];
  };
  return run_tasks<Data>(team, tasks, 1e12, [](i64, Data& data) {
    for (i64 i = 0; i < kRepeats; ++i)
      multiply_panels(data.a, data.b, kBand, kBlockPanels, data.sums, false);
    return 2 * kRepeats * kPanelRows * kBlockColumns * kBand;
  });
}

}  // namespace oz

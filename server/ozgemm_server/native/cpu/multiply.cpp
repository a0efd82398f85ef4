// Blocks the INT8 products for the caches: a panel of A stays in L1, and a band of B and the INT32
// sums in L2. Sums are reduced while they are still in L1.
#include "multiply.h"

#include "kernel.h"

namespace oz {
namespace {

constexpr i64 kBlockRows = 96 * kPanelRows, kBlockPanels = 4;
constexpr i64 kBlockColumns = kBlockPanels * kPanelColumns;
// Each term is at most 2^14, and the kernels wrap harmlessly on the way.
constexpr i64 kBandsInInt32 = (1 << 17) / kBand - 1;

// Strassen's step pays for summing two bands of B once this many rows use the sum.
constexpr i64 kLeastStrassenRows = 16 * kPanelRows;

struct Scratch {
  alignas(64) i32 sums[kBlockRows / kPanelRows][kBlockPanels * kPanelEntries];
  alignas(64) i8 a[kPanelRows * kBand], b[kBlockColumns * kBand];
};

// Rows, columns and bands of a product.
struct Box {
  i64 row, rows, column, columns, band, bands;
};

// One quadrant, numbered by rows, plus `sign` times another.
struct Combination {
  int first, sign, second;
};

// Strassen's seven products: which quadrants of A and of B they take, and which of C they are added
// to. Each quadrant of C is written before it is added to.
struct Step {
  Combination a, b, c;
  bool writes_first, writes_second;
};
constexpr Step kStrassen[] = {
    {{0, +1, 3}, {0, +1, 3}, {0, +1, 3}, true, true},
    {{2, +1, 3}, {0, 0, 0}, {2, -1, 3}, true, false},
    {{0, 0, 0}, {1, -1, 3}, {1, +1, 3}, true, false},
    {{3, 0, 0}, {2, -1, 0}, {0, +1, 2}, false, false},
    {{0, +1, 1}, {3, 0, 0}, {1, -1, 0}, false, false},
    {{2, -1, 0}, {0, +1, 1}, {3, 0, 0}, false, false},
    {{1, -1, 3}, {2, +1, 3}, {0, 0, 0}, false, false},
};
constexpr Step kPlain = {{0, 0, 0}, {0, 0, 0}, {0, 0, 0}, true, false};

// x + sign * y modulo p, in a byte. Where the sum wraps by 256 it is corrected to wrap by p.
const i8* combine(const i8* x, int sign, const i8* y, i64 size, i32 p, u8 bias, i8* out) {
  if (sign == 0) return x;
  const i8 flip = i8(sign >> 1), excess = i8(256 - p);
  OZ_LANES
  for (i64 i = 0; i < size; ++i) {
    const i8 left = i8(x[i] ^ bias), right = i8(i8(y[i] ^ bias ^ flip) - flip),
             sum = i8(left + right);
    const i8 correction = left < 0 ? i8(-excess) : excess;
    out[i] = i8((i8((left ^ sum) & (right ^ sum)) < 0 ? i8(sum + correction) : sum) ^ bias);
  }
  return out;
}

OZ_FN void prefetch(const Sums& sums, i64 first, i64 panels) {
  for (i64 i = 0; i < kPanelRows; ++i)
    for (i64 panel = 0; panel < panels; ++panel)
      __builtin_prefetch(sums.residues + first + i * sums.columns + panel * kPanelColumns, 1, 2);
}

template <bool Add>
void fold(const Product& product, i32 sign, const i32* from, i64 panels, const Sums& sums,
          i64 first) {
  const Reducer reduce = product.reducer;
  const i32 flip = sign >> 31;
  for (i64 i = 0; i < kPanelRows; ++i) {
    for (i64 panel = 0; panel < panels; ++panel) {
      const i32* sum = from + panel * kPanelEntries + i * kPanelColumns;
      const i64 at = first + i * sums.columns + panel * kPanelColumns;
      if (reduce.modulus) {
        i8* out = sums.residues + at;
        OZ_LANES
        for (i64 j = 0; j < kPanelColumns; ++j)
          out[j] = reduce((sum[j] ^ flip) - flip, Add ? out[j] : 0);
      } else {
        i64* out = sums.totals + at;
        OZ_LANES
        for (i64 j = 0; j < kPanelColumns; ++j) out[j] = sum[j] + (Add ? out[j] : 0);
      }
    }
  }
}

struct Multiplier {
  const Team& team;
  const Planes &a, &b;
  const Product& product;
  const Sums& sums;
  Scratch& scratch;

  // One step, where `box` is the first quadrant and the others follow it.
  void run(const Step& step, const Box& box, bool add) const {
    const i64 panels = box.columns / kPanelColumns, turns = product.terms * box.bands;
    const i32 p = product.reducer.modulus;
    for (i64 turn = 0; turn < turns && !team.stopped(); ++turn) {
      const i32* factors = product.factors[turn / box.bands];
      const i64 band = box.band + turn % box.bands, width = band_width(a, band * kBand);
      const auto a_at = [&](int quadrant, i64 row) {
        return band_at(a, factors[0], (band + quadrant % 2 * box.bands) * kBand,
                       box.row + quadrant / 2 * box.rows + row);
      };
      const auto b_at = [&](int quadrant) {
        return band_at(b, factors[1], (band + quadrant / 2 * box.bands) * kBand,
                       box.column + quadrant % 2 * box.columns);
      };
      const i8* columns = combine(b_at(step.b.first), step.b.sign, b_at(step.b.second),
                                  box.columns * width, p, kBias, scratch.b);
      const i64 held = turn % kBandsInInt32;
      const bool last = turn + 1 == turns || held + 1 == kBandsInInt32;
      for (i64 row = 0; row < box.rows; row += kPanelRows) {
        const i8 *first = a_at(step.a.first, row),
                 *second = step.a.sign ? a_at(step.a.second, row) : first;
        const i8* rows = combine(first, step.a.sign, second, kPanelRows * width, p, 0, scratch.a);
        i32* partial = scratch.sums[turns == 1 ? 0 : row / kPanelRows];
        const Upcoming upcoming{first + kPanelRows * width, second + kPanelRows * width};
        const auto c_at = [&](int quadrant) {
          return product.plane * sums.stride +
                 (box.row + quadrant / 2 * box.rows + row) * sums.columns + box.column +
                 quadrant % 2 * box.columns;
        };
        if (last && p) prefetch(sums, c_at(step.c.first), panels);
        if (last && step.c.sign) prefetch(sums, c_at(step.c.second), panels);
        multiply_panels(rows, columns, width, panels, partial, held > 0, upcoming);
        const auto fold_into = [&](int quadrant, int sign, bool writes) {
          (add || !writes ? fold<true> : fold<false>)(product, sign, partial, panels, sums,
                                                      c_at(quadrant));
        };
        if (last) fold_into(step.c.first, +1, step.writes_first);
        if (last && step.c.sign) fold_into(step.c.second, step.c.sign, step.writes_second);
      }
      add |= last;
    }
  }

  void run_plain(const Box& box, bool add) const {
    for (i64 column = 0; column < box.columns; column += kBlockColumns)
      for (i64 row = 0; row < box.rows; row += kBlockRows)
        run(kPlain,
            {box.row + row, lesser(kBlockRows, box.rows - row), box.column + column,
             lesser(kBlockColumns, box.columns - column), box.band, box.bands},
            add);
  }

  // Residues are exact, so Strassen's recursion saves an eighth at no cost in accuracy. It takes
  // what divides into equal quadrants, and leaves the fringes.
  void run_block(const Box& box, bool add) const {
    Box half = box;
    half.rows = box.rows / (2 * kPanelRows) * kPanelRows;
    half.columns = box.columns / (2 * kPanelColumns) * kPanelColumns;
    half.bands = a.depth / (2 * kBand);
    if (!product.reducer.modulus || half.rows < kLeastStrassenRows || !half.columns || !half.bands)
      return run_plain(box, add);
    for (const Step& step : kStrassen) run(step, half, add);
    const i64 rows = 2 * half.rows, columns = 2 * half.columns, bands = 2 * half.bands;
    run_plain({box.row, rows, box.column, columns, bands, box.bands - bands}, true);
    run_plain({box.row, rows, box.column + columns, box.columns - columns, 0, box.bands}, add);
    run_plain({box.row + rows, box.rows - rows, box.column, box.columns, 0, box.bands}, add);
  }
};

}  // namespace

OZ_EXPORT i64 oz_multiply(const Team& team, const Planes& a, const Planes& b,
                          const Product* products, i64 count, const Sums& sums, i64 add) {
  const i64 halves = a.depth >= 2 * kBand && products[0].reducer.modulus ? 2 : 1;
  const i64 down = ceil_div(a.count, halves * kBlockRows), columns = halves * kBlockColumns;
  const i64 rows = ceil_div(ceil_div(a.count, down), 2 * kPanelRows) * 2 * kPanelRows;
  const i64 blocks = down * ceil_div(b.count, columns);
  const auto run = [&](i64 task, Scratch& scratch) {
    const i64 row = task % blocks % down * rows, column = task % blocks / down * columns;
    const i64 matrix = task / blocks / count;
    const Box box{row, lesser(rows, a.count - row), column, lesser(columns, b.count - column),
                  0,   ceil_div(a.depth, kBand)};
    if (box.rows > 0)
      Multiplier{team,
                 a.matrix(matrix),
                 b.matrix(matrix),
                 products[task / blocks % count],
                 sums.matrix(matrix),
                 scratch}
          .run_block(box, add);
    return 0;
  };
  const double cycles = double(count) * a.matrices * a.count * b.count * a.depth / 64;
  return run_tasks<Scratch>(team, a.matrices * count * blocks, cycles, run);
}

// Runs the bare kernel on data that stays in cache, and returns the INT8 operations done.
OZ_EXPORT i64 oz_exercise_kernel(const Team& team, i64 tasks) {
  constexpr i64 kRepeats = 256;
  struct Data {
    alignas(64) i8 a[kPanelRows * kBand] = {}, b[kBlockColumns * kBand] = {};
    alignas(64) i32 sums[kBlockPanels * kPanelEntries];
  };
  return run_tasks<Data>(team, tasks, 1e12, [](i64, Data& data) {
    for (i64 i = 0; i < kRepeats; ++i)
      multiply_panels(data.a, data.b, kBand, kBlockPanels, data.sums, false, {data.a, data.a});
    return 2 * kRepeats * kPanelRows * kBlockColumns * kBand;
  });
}

}  // namespace oz

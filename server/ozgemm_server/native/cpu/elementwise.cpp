// Elementwise functions and permutations, a tile at a time. A tile's columns are adjacent in the
// output and its rows in the input, so both go by whole cache lines however short the axes are.
#include "../arithmetic/elementwise.h"

#include <cstdlib>

#include "parallel.h"

namespace oz {
namespace {

constexpr i64 kTile = 1024, kRows = 32, kLeastColumns = kTile / kRows, kTilesATask = 64;

struct Place {
  i64 a, b, out;
};

// Axes that are counted through as one, the fastest first.
struct Group {
  int axis[kMaxAxes], count = 0;
  i64 length = 1;

  void add(const Elementwise& e, int index) { axis[count++] = index, length *= e.length[index]; }

  Place place(const Elementwise& e, i64 index) const {
    Place p{};
    for (int i = 0; i < count; index /= e.length[axis[i++]]) {
      const i64 digit = index % e.length[axis[i]];
      p.a += digit * e.a.stride[axis[i]], p.b += digit * e.b.stride[axis[i]];
      p.out += digit * e.out.stride[axis[i]];
    }
    return p;
  }
};

// The places of a run of a group, from `origin`. Along one axis every run has the same.
struct Run {
  i64 a[kTile], b[kTile], out[kTile];
  i64 first = -1, count;
  Place origin{};

  void move_to(const Elementwise& e, const Group& group, i64 start, i64 most) {
    count = lesser(most, group.length - start);
    if (group.count == 1) origin = group.place(e, start), start = 0;
    if (start == first) return;
    first = start;
    for (i64 i = 0; i < lesser(most, group.length - start); ++i) {
      const Place p = group.place(e, start + i);
      a[i] = p.a, b[i] = p.b, out[i] = p.out;
    }
  }
};

struct Scratch {
  Run rows, columns;
  alignas(64) u64 a[2 * kTile], b[2 * kTile];
};

template <int Parts>
void gather(Strided x, i64 origin, const i64* rows, i64 height, const i64* columns, i64 width,
            u64* __restrict tile) {
  const auto copy = [&](i64 i, i64 j) {
    OZ_UNROLL
    for (int part = 0; part < Parts; ++part)
      tile[(i * width + j) * Parts + part] = x.load(origin + rows[i] + columns[j], part);
  };
  if (height > 1 && width > 1 && std::abs(rows[1] - rows[0]) < std::abs(columns[1] - columns[0])) {
    for (i64 j = 0; j < width; ++j)
      for (i64 i = 0; i < height; ++i) copy(i, j);
  } else {
    for (i64 i = 0; i < height; ++i)
      for (i64 j = 0; j < width; ++j) copy(i, j);
  }
}

template <int Parts, Function F>
void run_tile(const Elementwise& e, Place outer, Scratch& s) {
  const Run &rows = s.rows, &columns = s.columns;
  const i64 width = columns.count;
  gather<Parts>(e.a, outer.a + rows.origin.a + columns.origin.a, rows.a, rows.count, columns.a,
                width, s.a);
  if (takes_two(F))
    gather<Parts>(e.b, outer.b + rows.origin.b + columns.origin.b, rows.b, rows.count, columns.b,
                  width, s.b);
  const double alpha[2] = {e.alpha[0], e.alpha[1]}, beta[2] = {e.beta[0], e.beta[1]};
  for (i64 i = 0; i < rows.count; ++i) {
    const u64 *a = s.a + i * width * Parts, *b = takes_two(F) ? s.b + i * width * Parts : a;
    u64* out = e.out.data + outer.out + rows.origin.out + columns.origin.out + rows.out[i] +
               columns.out[0];
    OZ_LANES
    for (i64 j = 0; j < width * Parts; j += Parts)
      apply<Parts>(F, alpha, beta, a + j, b + j, out + j);
  }
}

template <int Parts>
auto tile_function(i64 function) {
  constexpr void (*kByFunction[])(const Elementwise&, Place, Scratch&) = {
      run_tile<Parts, kCopy>,     run_tile<Parts, kNegate>,      run_tile<Parts, kAdd>,
      run_tile<Parts, kSubtract>, run_tile<Parts, kMultiply>,    run_tile<Parts, kDivide>,
      run_tile<Parts, kScale>,    run_tile<Parts, kScaleAndAdd>, run_tile<Parts, kSumError>};
  return kByFunction[function];
}

}  // namespace

// The output is row-major, and may be `a` itself.
OZ_EXPORT i64 oz_elementwise(const Team& team, const Elementwise& e) {
  Group columns, rows, outer;
  int left = int(e.axes);
  while (left && columns.length < kLeastColumns) columns.add(e, --left);
  const bool b_jumps =
      e.axes && std::abs(e.b.stride[e.axes - 1]) > std::abs(e.a.stride[e.axes - 1]);
  const Strided& jumpy = b_jumps ? e.b : e.a;
  bool is_taken[kMaxAxes] = {};
  // Where the columns are near each other in the input too, the output is written in order.
  const bool in_order = !e.axes || (e.length[e.axes - 1] >= kLeastColumns &&
                                    std::abs(jumpy.stride[e.axes - 1]) <= 2 * jumpy.parts);
  const i64 most_rows = in_order ? greater<i64>(kTile / columns.length, 1) : kRows;
  while (rows.count < left && rows.length < most_rows) {
    int next = -1;
    for (int i = 0; i < left; ++i)
      if (!is_taken[i] &&
          (next < 0 || in_order || std::abs(jumpy.stride[i]) <= std::abs(jumpy.stride[next])))
        next = i;
    is_taken[next] = true, rows.add(e, next);
  }
  while (left--)
    if (!is_taken[left]) outer.add(e, left);

  const i64 height = lesser(rows.length, most_rows), width = kTile / height;
  const i64 across = ceil_div(columns.length, width), down = ceil_div(rows.length, height);
  const i64 tiles = across * down * outer.length;
  const auto function =
      e.out.parts == 1 ? tile_function<1>(e.function) : tile_function<2>(e.function);
  const auto run = [&](i64 task, Scratch& s) {
    for (i64 tile = task * kTilesATask; tile < lesser((task + 1) * kTilesATask, tiles); ++tile) {
      s.columns.move_to(e, columns, tile % across * width, width);
      s.rows.move_to(e, rows, tile / across % down * height, height);
      function(e, outer.place(e, tile / across / down), s);
    }
    return 0;
  };
  const double cycles = 3.0 * e.out.parts * columns.length * rows.length * outer.length;
  return run_tasks<Scratch>(team, ceil_div(tiles, kTilesATask), cycles, run);
}

}  // namespace oz

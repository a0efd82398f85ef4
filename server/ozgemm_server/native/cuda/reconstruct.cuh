// Turns a tile's sums into float64 entries, four adjacent ones a thread.
#pragma once
#include "../arithmetic/decode.h"
#include "threads.cuh"

// Takes the moduli in pairs, so that their weights too are loaded as words.
struct Weigher {
  const Constants& constants;
  int part;
  const i8* entries;
  i64 stride;

  template <int Count>
  OZ_FN void operator()(const i16 (&weights)[Count][kMaxModuli], i32 (&sums)[Count][4]) const {
    const auto load = [&](int plane) {
      return *reinterpret_cast<const FourBytes*>(entries + plane * stride);
    };
    OZ_UNROLL
    for (int j = 0; j < Count; ++j) sums[j][0] = sums[j][1] = sums[j][2] = sums[j][3] = 0;
    for (int i = 0; i < constants.moduli; i += 2) {
      i16 even[4], odd[4];  // past the last modulus the weights are 0
      part_residues(constants, part, i, load, even);
      part_residues(constants, part, lesser(i + 1, constants.moduli - 1), load, odd);
      OZ_UNROLL
      for (int j = 0; j < Count; ++j) {
        const i32 both = *reinterpret_cast<const i32*>(&weights[j][i]);
        OZ_UNROLL
        for (int l = 0; l < 4; ++l)
          sums[j][l] += even[l] * (both << 16 >> 16) + odd[l] * (both >> 16);
      }
    }
  }
};

OZ_FN bool is_certified(const Constants& constants, double high, double low, double error,
                        double size, i64 by) {
  if (constants.goal == kTolerance)
    return certified<kTolerance>(constants.tolerance, high, low, error, size, by);
  if (constants.goal == kNearest)
    return certified<kNearest>(constants.tolerance, high, low, error, size, by);
  return certified<kDoubleDouble>(constants.tolerance, high, low, error, size, by);
}

// Writes the entries that it can certify, and lists the others by their places in the tile.
extern "C" __global__ void reconstruct(const Constants* __restrict__ scheme, Sums stack_sums,
                                       const Scale* __restrict__ rows,
                                       const Scale* __restrict__ columns, Result stack,
                                       u32* doubtful, u64* doubtful_count) {
  i64 matrix = thread_index();
  const i64 j = 4 * take_digit(matrix, (stack.columns + 3) / 4), i = take_digit(matrix, stack.rows);
  if (matrix >= stack.matrices) return;
  const Constants& constants = *scheme;
  const Sums sums = stack_sums.matrix(matrix);
  const Result result = stack.matrix(matrix);
  const Scale row = rows[matrix * result.rows + i];
  const i64 at = i * sums.columns + j;
  u32 unsure = 0;
  for (int part = 0; part < constants.parts; ++part) {
    Wholes<4> x;
    if (!constants.slices)
      rebuild(constants, part, Weigher{constants, part, sums.residues + at, sums.stride}, x);
    OZ_UNROLL
    for (int l = 0; l < 4; ++l) {
      if (j + l >= result.columns) break;
      const Scale& column = columns[matrix * result.columns + j + l];
      const i64 place = i * result.stride + (j + l) * constants.parts + part;
      if (constants.slices) {
        const i64* levels = sums.totals + part * sums.stride + at + l;
        const u64 sum = sum_levels(constants, levels, constants.parts * sums.stride, row, column);
        result.high[place] = sum, unsure |= (sum == kDoubtful) << l;
        continue;
      }
      const i64 by = -i64(row.shift) - column.shift;
      const double error =
          rounding_bound(row.moved, row.norm, column.moved, column.norm) + x.lost[l];
      const double size =
          to_double(constants.magnitudes ? sums.totals[at + l] : 0) * row.step * column.step;
      unsure |= !is_certified(constants, x.high[l], x.low[l], error, size, by) << l;
      result.high[place] = to_bits(scaled(x.high[l], by));
      if (result.low) result.low[place] = to_bits(scaled(x.low[l], by));
    }
  }
  for (int l = 0; unsure >> l; ++l)
    if (unsure >> l & 1)
      doubtful[atomicAdd(doubtful_count, 1ull)] =
          u32((matrix * result.rows + i) * result.columns + j + l);
}

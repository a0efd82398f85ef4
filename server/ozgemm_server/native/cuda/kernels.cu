// The GPU's kernels: indexing around the shared arithmetic. Lines are contiguous in depth here, so
// adjacent threads touch adjacent memory. No kernel has a barrier or shared memory, and all
// reductions are integer atomics, so no schedule can change a bit.
#include "../arithmetic/decode.h"
#include "../arithmetic/encode.h"
#include "../arithmetic/exact_sum.h"
#include "../arithmetic/profile.h"

using namespace oz;

namespace {

constexpr i64 kWarp = 32;
constexpr i64 kSegment = 64 * kWarp;  // the words of a line that one warp summarises

struct alignas(16) FourSums {
  i32 value[4];
};

OZ_FN i64 thread_index() { return i64(blockIdx.x) * blockDim.x + threadIdx.x; }

OZ_FN u32 pack(const i8 (&bytes)[4]) {
  return u8(bytes[0]) | u8(bytes[1]) << 8 | u8(bytes[2]) << 16 | u32(u8(bytes[3])) << 24;
}

// This thread's share of a line: every 32nd word of one segment.
struct Share {
  i64 line;
  const u64 *first, *end;

  OZ_FN explicit Share(const Lines& x) {
    const i64 words = x.depth * x.parts, segments = (words + kSegment - 1) / kSegment;
    const i64 warp = thread_index() / kWarp, start = warp % segments * kSegment;
    line = warp / segments;
    first = x.at(line, 0) + start + thread_index() % kWarp;
    end = line < x.count ? x.at(line, 0) + lesser(start + kSegment, words) : first;
  }
};

template <int Parts>
OZ_FN void split(const Lines& x, const Scale* scales, const Constants& constants,
                 const Planes& planes, i64 start, i64 width) {
  const i64 line = thread_index() / (width / 4), d = thread_index() % (width / 4) * 4;
  if (line >= planes.count) return;
  const Scale& scale = scales[lesser(line, x.count - 1)];
  u64 value[Parts][4];
  i32 shift[4], step_shift[4];
  OZ_UNROLL
  for (int l = 0; l < 4; ++l) {
    shift[l] = scale.shift, step_shift[l] = scale.step_shift;
    OZ_UNROLL
    for (int part = 0; part < Parts; ++part)
      value[part][l] = line < x.count && d + l < x.depth ? x.at(line, d + l)[part] : 0;
  }
  i8* out = planes.data + line * planes.depth + start + d;
  const i64 stride = planes.stride;
  encode(constants, value, shift, step_shift, [=](int plane, const i8(&bytes)[4]) {
    *reinterpret_cast<u32*>(out + plane * stride) = pack(bytes);
  });
}

struct Weigher {
  const Constants& constants;
  int part;
  const i8* entry;
  i64 stride;

  template <int Count>
  OZ_FN void operator()(const i16 (&weights)[Count][kMaxModuli], i32 (&sums)[Count][1]) const {
    OZ_UNROLL
    for (int j = 0; j < Count; ++j) sums[j][0] = 0;
    for (int i = 0; i < constants.moduli; ++i) {
      i16 y[1];
      part_residues(constants, part, i, entry, stride, y);
      OZ_UNROLL
      for (int j = 0; j < Count; ++j) sums[j][0] += y[0] * weights[j][i];
    }
  }
};

OZ_FN bool decode(const Constants& constants, const Sums& sums, i64 at, int part, const Scale& row,
                  const Scale& column, u64& high, u64& low) {
  if (constants.slices) {
    const i64* levels = sums.totals + part * sums.stride + at;
    high = sum_levels(constants, levels, constants.parts * sums.stride, row, column);
    return high != kDoubtful;
  }
  Wholes<1> x;
  rebuild(constants, part, Weigher{constants, part, sums.residues + at, sums.stride}, x);
  const i64 by = -i64(row.shift) - column.shift;
  const double error = rounding_bound(row.moved, row.norm, column.moved, column.norm) + x.lost[0];
  const double size =
      to_double(constants.magnitudes ? sums.totals[at] : 0) * row.step * column.step;
  high = to_bits(scaled(x.high[0], by));
  if (constants.goal == kDoubleDouble) low = to_bits(scaled(x.low[0], by));
  if (constants.goal == kTolerance)
    return certified<kTolerance>(constants.tolerance, x.high[0], x.low[0], error, size, by);
  if (constants.goal == kNearest)
    return certified<kNearest>(constants.tolerance, x.high[0], x.low[0], error, size, by);
  return certified<kDoubleDouble>(constants.tolerance, x.high[0], x.low[0], error, size, by);
}

OZ_FN void copy(const ExactSum& from, ExactSum& to) {
  to.first = from.first, to.last = from.last, to.special = from.special;
  for (int j = from.first; j < from.last; ++j) to.limb[j] = from.limb[j];
}

}  // namespace

// Copies a block of any order into lines, conjugating it. A warp takes 4 lines by 8 depths, which
// is whole 32-byte sectors on both sides.
extern "C" __global__ void place(Lines from, u64* to, i64 line_stride) {
  const i64 warp = thread_index() / kWarp, lane = thread_index() % kWarp;
  const i64 along = (from.depth + 7) / 8;
  const i64 line = warp / along * 4 + lane / 8, d = warp % along * 8 + lane % 8;
  if (line >= from.count || d >= from.depth) return;
  u64* out = to + line * line_stride + d * from.parts;
  out[0] = from.at(line, d)[0];
  if (from.parts == 2) out[1] = from.at(line, d)[1] ^ from.imaginary_sign();
}

extern "C" __global__ void profile_extremes(Lines x, Profile* out) {
  const Share share(x);
  u64 largest = 0, finest = 0, nonzeros = 0;
  for (const u64* word = share.first; word < share.end; word += kWarp) {
    largest = greater(largest, unsigned_bits(*word));
    finest = greater(finest, fineness(*word));
    nonzeros += unsigned_bits(*word) != 0;
  }
  if (nonzeros == 0) return;
  atomicMax(&out[share.line].largest, largest);
  atomicMax(&out[share.line].fineness, finest);
  atomicAdd(&out[share.line].nonzeros, nonzeros);
}

extern "C" __global__ void profile_norms(Lines x, Profile* out) {
  const Share share(x);
  if (share.first >= share.end) return;
  const i64 shift = grid_shift(out[share.line].largest);
  u64 sum = 0, squares = 0;
  for (const u64* word = share.first; word < share.end; word += kWarp) {
    const u64 size = on_grid(*word, shift);
    sum += size, squares += size * size;
  }
  atomicAdd(&out[share.line].sum, sum);
  atomicAdd(&out[share.line].squares, squares);
}

extern "C" __global__ void losses(Lines x, const Scale* scales, i64 slice_bits, u64* out) {
  const Share share(x);
  if (share.first >= share.end || !(scales[share.line].norm >= 0)) return;
  u32 lost[kMaxSlices] = {};
  for (const u64* word = share.first; word < share.end; word += kWarp)
    add_losses(*word, scales[share.line].shift, i32(slice_bits), lost);
  OZ_UNROLL
  for (int s = 0; s < kMaxSlices; ++s)
    if (lost[s]) atomicAdd(out + s, u64(lost[s]));
}

// Fill depths [start, start + width) of every plane, from one read of four elements a thread.
extern "C" __global__ void split_real(Lines x, const Scale* __restrict__ scales,
                                      const Constants* __restrict__ constants, Planes planes,
                                      i64 start, i64 width) {
  split<1>(x, scales, *constants, planes, start, width);
}

extern "C" __global__ void split_complex(Lines x, const Scale* __restrict__ scales,
                                         const Constants* __restrict__ constants, Planes planes,
                                         i64 start, i64 width) {
  split<2>(x, scales, *constants, planes, start, width);
}

// Reduces cuBLAS's INT32 product to bytes, four entries a thread.
extern "C" __global__ void fold_residues(const FourSums* product, i64 fours, Reducer reduce,
                                         u32* out, i64 add) {
  const i64 i = thread_index();
  if (i >= fours) return;
  const FourSums sums = product[i];
  const u32 earlier = add ? out[i] : 0;
  i8 bytes[4];
  OZ_UNROLL
  for (int l = 0; l < 4; ++l) bytes[l] = reduce(sums.value[l], i8(earlier >> 8 * l));
  out[i] = pack(bytes);
}

extern "C" __global__ void fold_totals(const i32* product, i64 entries, i64* out, i64 add) {
  const i64 i = thread_index();
  if (i < entries) out[i] = product[i] + (add ? out[i] : 0);
}

// Writes the entries that it can certify, and lists the others.
extern "C" __global__ void reconstruct(const Constants* __restrict__ constants, Sums sums,
                                       const Scale* __restrict__ rows,
                                       const Scale* __restrict__ columns, Result result,
                                       u32* doubtful, u64* doubtful_count) {
  const i64 entry = thread_index(), i = entry / result.columns, j = entry % result.columns;
  if (i >= result.rows) return;
  bool sure = true;
  for (int part = 0; part < constants->parts; ++part) {
    u64 high, low = 0;
    sure &= decode(*constants, sums, i * sums.columns + j, part, rows[i], columns[j], high, low);
    result.high[entry * constants->parts + part] = high;
    if (result.low) result.low[entry * constants->parts + part] = low;
  }
  if (!sure) doubtful[atomicAdd(doubtful_count, 1ull)] = u32(entry);
}

extern "C" __global__ void mask(Lines x, const Scale* scales, u64* masks) {
  const i64 words = (x.depth + 63) / 64, line = thread_index() / words;
  if (line >= x.count) return;
  const i64 start = thread_index() % words * 64;
  const bool finite = scales[line].norm >= 0;
  u64 bits = 0;
  for (i64 d = start; d < lesser(start + 64, x.depth); ++d)
    bits |= u64(in_pattern(x.at(line, d), x.parts, finite)) << (d - start);
  masks[thread_index()] = bits;
}

// What a repair carries from one window of depths to the next.
struct Carried {
  ExactSum sum;
  bool has_terms;
};
static_assert(sizeof(Carried) == 1112, "devices/cuda/repair.py allots this much");

// A batch of entries to repair, and the window of depths that is on the device now.
struct Batch {
  const u32* entries;                   // null for consecutive ones
  const u64 *row_masks, *column_masks;  // null if every term counts
  const Scale *rows, *columns;
  Carried* carried;
  u64* repaired;
  i64 first, count, is_first_window, is_last_window;
};

// One thread a part of an entry.
extern "C" __global__ void repair(Lines a, Lines b, Batch batch, Result result) {
  const i64 index = thread_index() / a.parts;
  const int part = int(thread_index() % a.parts);
  if (index >= batch.count) return;
  const i64 entry = batch.entries ? batch.entries[batch.first + index] : batch.first + index;
  const i64 i = entry / result.columns, j = entry % result.columns;
  ExactSum sum;
  sum.clear();
  bool has_terms = !batch.row_masks;
  if (!batch.is_first_window) {
    copy(batch.carried[thread_index()].sum, sum);
    has_terms = batch.carried[thread_index()].has_terms;
  }
  const auto add = [&](i64 d) { sum.add_term(a, a.at(i, d), b, b.at(j, d), part); };
  if (batch.row_masks) {
    const i64 words = (a.depth + 63) / 64;
    const bool row_finite = batch.rows[i].norm >= 0, column_finite = batch.columns[j].norm >= 0;
    for (i64 w = 0; w < words && sum.special != ExactSum::kInvalid; ++w) {
      const u64 terms = deciding_terms(batch.row_masks[i * words + w], row_finite,
                                       batch.column_masks[j * words + w], column_finite);
      has_terms |= terms != 0;
      each_term(terms, w, add);
    }
  } else {
    for (i64 d = 0; d < a.depth; ++d) add(d);
  }
  if (!batch.is_last_window) {
    copy(sum, batch.carried[thread_index()].sum);
    batch.carried[thread_index()].has_terms = has_terms;
    return;
  }
  const i64 at = entry * a.parts + part;
  sum.finish(result.high + at, result.low ? result.low + at : nullptr);
  if (part == 0 && has_terms) atomicAdd(batch.repaired, 1ull);
}

// A stack of tiny products, whose operands follow one another; one thread a part of an entry.
extern "C" __global__ void sum_stack(Lines a, Lines b, i64 count, u64* high, u64* low) {
  const i64 at = thread_index(), entry = at / a.parts, row = entry / b.count;
  if (row >= count * a.count) return;
  const i64 column = row / a.count * b.count + entry % b.count;
  ExactSum sum;
  sum.clear();
  for (i64 d = 0; d < a.depth; ++d)
    sum.add_term(a, a.at(row, d), b, b.at(column, d), int(at % a.parts));
  sum.finish(high + at, low ? low + at : nullptr);
}

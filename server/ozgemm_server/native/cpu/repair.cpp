// Correctly rounded dot products for the entries that need them. An entry with few terms costs
// those terms; the others are batched, so that they share contiguous copies of their columns.
#include <type_traits>

#include "../arithmetic/exact_sum.h"
#include "../arithmetic/profile.h"
#include "compensated_sum.h"
#include "parallel.h"

namespace oz {
namespace {

constexpr i64 kPanel = 32;         // columns a task
constexpr i64 kChunkWords = 1024;  // of a line, copied at a time
constexpr i64 kBatch = 4096, kExactBatch = 128;

struct Entry {
  i64 row, column;
};

struct Scratch {
  // A complex column is two real ones, (re, -im) and (im, re), against the interleaved row.
  alignas(64) u64 columns[kPanel][kChunkWords + 8], row[kChunkWords];
  Entry entries[kBatch];
  CompensatedSum compensated[2 * kBatch];
  ExactSum exact[2 * kExactBatch];
};

struct Repair {
  const Team& team;
  Lines a, b;
  Pattern a_pattern, b_pattern;
  u64 *high, *low;
  i64 row_stride, column_stride;

  i64 offset(Entry e) const { return e.row * row_stride + e.column * column_stride; }

  void finish(ExactSum& sum, Entry e, int part) const {
    sum.finish(high + offset(e) + part, low ? low + offset(e) + part : nullptr);
  }

  OZ_FN u64 terms_in(Entry e, i64 word) const {
    return deciding_terms(a_pattern.masks[e.row * a_pattern.words + word], a_pattern.finite[e.row],
                          b_pattern.masks[e.column * b_pattern.words + word],
                          b_pattern.finite[e.column]);
  }

  bool is_finite(Entry e) const { return a_pattern.finite[e.row] && b_pattern.finite[e.column]; }

  // The number of terms that decide the entry.
  i64 count_terms(Entry e) const {
    if (!a_pattern.masks) return a.depth;
    if (!is_finite(e)) return 1;  // always summed term by term, which can stop at a NaN
    const u64* row = a_pattern.masks + e.row * a_pattern.words;
    const u64* column = b_pattern.masks + e.column * b_pattern.words;
    i64 count = 0;
    for (i64 w = 0; w < a_pattern.words; ++w) count += __builtin_popcountll(row[w] & column[w]);
    return count;
  }

  void sum_few(Entry e, i64 terms, ExactSum& sum) const {
    if (terms == 0) {
      for (int part = 0; part < a.parts; ++part) high[offset(e) + part] = 0;
      for (int part = 0; low && part < a.parts; ++part) low[offset(e) + part] = 0;
      return;
    }
    if (terms == 1 && a.parts == 1 && !low && is_finite(e)) {  // one product rounds once
      i64 w = 0;
      while (!terms_in(e, w)) ++w;
      return each_term(terms_in(e, w), w, [&](i64 d) {
        high[offset(e)] = to_bits(from_bits(*a.at(e.row, d)) * from_bits(*b.at(e.column, d)));
      });
    }
    for (int part = 0; part < a.parts; ++part) {
      sum.clear();
      i64 left = is_finite(e) ? terms : a.depth;
      for (i64 w = 0; left && w < a_pattern.words && sum.special != ExactSum::kInvalid; ++w)
        each_term(terms_in(e, w), w, [&](i64 d) {
          sum.add_term(a, a.at(e.row, d), b, b.at(e.column, d), part), --left;
        });
      finish(sum, e, part);
    }
  }

  void copy_columns(const Entry* entries, i64 count, i64 d0, i64 depth, Scratch& s) const {
    u64 wanted = 0;
    for (i64 i = 0; i < count; ++i) wanted |= 1ull << entries[i].column % kPanel;
    const i64 column0 = entries[0].column / kPanel * kPanel, stride = b.depth_stride;
    const u64 a_sign = a.imaginary_sign(), b_sign = b.imaginary_sign();
    const i64 run = stride == b.parts ? depth : 8;
    for (i64 from = 0; from < depth; from += run) {
      const i64 to = lesser(from + run, depth);
      each_term(wanted, 0, [&](i64 j) {
        const u64* x = b.at(column0 + j, d0);
        // No hardware prefetcher follows a stride of pages. Each column asks for one row.
        if (run == 8) __builtin_prefetch(x + (from + 24 + j % 8) * stride, 0, 2);
        u64 *real = s.columns[j], *imaginary = real + kChunkWords / 2;
        if (b.parts == 1) {
          for (i64 d = from; d < to; ++d) real[d] = x[d * stride];
          return;
        }
        for (i64 d = from; d < to; ++d) {
          const u64 re = x[d * stride], im = x[d * stride + 1] ^ b_sign;
          real[2 * d] = re, real[2 * d + 1] = im ^ kSign ^ a_sign;
          imaginary[2 * d] = im, imaginary[2 * d + 1] = re ^ a_sign;
        }
      });
    }
  }

  const u64* contiguous_row(i64 row, i64 d0, i64 depth, Scratch& s) const {
    if (a.depth_stride == a.parts) return a.at(row, d0);
    for (i64 d = 0; d < depth; ++d)
      for (i64 part = 0; part < a.parts; ++part)
        s.row[d * a.parts + part] = a.at(row, d0 + d)[part];
    return s.row;
  }

  // Entries are of one panel, in order of their rows.
  template <class Sum>
  void sum_all(const Entry* entries, i64 count, Sum* sums, Scratch& s) const {
    const i64 parts = a.parts, chunk = kChunkWords / (parts * parts);
    for (i64 i = 0; i < count * parts; ++i) sums[i].clear();
    for (i64 d0 = 0; d0 < a.depth && !team.stopped(); d0 += chunk) {
      const i64 depth = lesser(chunk, a.depth - d0);
      copy_columns(entries, count, d0, depth, s);
      const u64* row = nullptr;
      for (i64 i = 0; i < count; ++i) {
        if (i == 0 || entries[i].row != entries[i - 1].row)
          row = contiguous_row(entries[i].row, d0, depth, s);
        for (i64 part = 0; part < parts; ++part) {
          const u64* column = s.columns[entries[i].column % kPanel] + part * kChunkWords / 2;
          Sum& sum = sums[i * parts + part];
          if constexpr (std::is_same_v<Sum, CompensatedSum>) {
            sum.add_all(row, column, depth * parts);
          } else {
            for (i64 w = 0; w < depth * parts; ++w) sum.add(row[w], column[w]);
          }
        }
      }
    }
  }

  void sum_batch(i64 count, Scratch& s) const {
    const i64 parts = a.parts;
    if (count && !low) {
      sum_all(s.entries, count, s.compensated, s);
      i64 unsure = 0;
      for (i64 i = 0; i < count; ++i) {
        bool sure = true;
        for (i64 part = 0; part < parts; ++part)
          sure &= s.compensated[i * parts + part].round(a.depth * parts,
                                                        high[offset(s.entries[i]) + part]);
        if (!sure) s.entries[unsure++] = s.entries[i];
      }
      count = unsure;
    }
    for (i64 first = 0; first < count; first += kExactBatch) {
      const i64 size = lesser(kExactBatch, count - first);
      sum_all(s.entries + first, size, s.exact, s);
      for (i64 i = 0; i < size; ++i)
        for (int part = 0; part < parts; ++part)
          finish(s.exact[i * parts + part], s.entries[first + i], part);
    }
  }

  // An outer product: each entry is one multiplication, which rounds once.
  i64 multiply_out(i64 row0, i64 row1) const {
    for (i64 row = row0; row < row1; ++row) {
      const double x = from_bits(*a.at(row, 0));
      OZ_LANES
      for (i64 column = 0; column < b.count; ++column) {
        const double y = from_bits(*b.at(column, 0)), product = x * y;
        const u64 bits = (x == 0) | (y == 0) ? 0 : to_bits(product);  // a zero term has no sign
        high[offset({row, column})] = product == product ? bits : kNaN;
      }
    }
    return (row1 - row0) * b.count;
  }

  i64 repair_block(i64 row0, i64 row1, i64 column0, bool all, Scratch& s) const {
    const i64 few = a_pattern.masks ? greater<i64>(a.depth / 32, 1) : -1;
    i64 repaired = 0, batched = 0;
    for (i64 row = row0; row < row1 && !team.stopped(); ++row) {
      for (i64 column = column0; column < lesser(column0 + kPanel, b.count); ++column) {
        const Entry e{row, column};
        if (!all && high[offset(e)] != kDoubtful) continue;
        const i64 terms = count_terms(e);
        repaired += terms > 0;
        if (terms <= few)
          sum_few(e, terms, s.exact[0]);
        else
          s.entries[batched++] = e;
      }
      if (batched + kPanel > kBatch) sum_batch(batched, s), batched = 0;
    }
    sum_batch(batched, s);
    return repaired;
  }
};

}  // namespace

// Repairs the entries marked kDoubtful or, with `all`, every one. Patterns have masks, or both have
// none. Returns the number repaired, which leaves out those that have no non-zero term.
OZ_EXPORT i64 oz_repair(const Team& team, const Lines& a, const Lines& b, const Pattern& a_pattern,
                        const Pattern& b_pattern, const Result& result, i64 all) {
  // Columns are copied anyway, so let them be the strided operand.
  const bool swap =
      a.depth > 1 && a.depth_stride != a.parts && (b.depth_stride == b.parts || a.count > b.count);
  const auto repair_of = [&](i64 i) {
    const Result out = result.matrix(i);
    const Pattern left = a_pattern.from(i * a.count), right = b_pattern.from(i * b.count);
    if (swap)
      return Repair{team,     b.matrix(i), a.matrix(i), right,     left,
                    out.high, out.low,     a.parts,     out.stride};
    return Repair{team,     a.matrix(i), b.matrix(i), left,   right,
                  out.high, out.low,     out.stride,  a.parts};
  };
  const bool outer = all && a.depth * a.parts == 1 && !result.low && !a_pattern.masks;
  const i64 rows = swap ? b.count : a.count;
  const i64 across = outer ? 1 : ceil_div(swap ? a.count : b.count, kPanel);
  const i64 step = ceil_div(rows, lesser(rows, ceil_div(4 * team.threads, across * a.matrices)));
  const i64 blocks = ceil_div(rows, step) * across;
  const double cycles = double(a.count) * b.count * (a.depth + 30) * a.parts * a.parts;
  const i64 together = i64(1e5 / cycles) + 1;  // matrices a task
  const auto run = [&](i64 task, Scratch& scratch) {
    const i64 first = task / blocks * together, block = task % blocks;
    const i64 row0 = block / across * step, row1 = lesser(row0 + step, rows);
    i64 repaired = 0;
    for (i64 i = first; i < lesser(first + together, a.matrices); ++i)
      repaired +=
          outer ? repair_of(i).multiply_out(row0, row1)
                : repair_of(i).repair_block(row0, row1, block % across * kPanel, all, scratch);
    return repaired;
  };
  return run_tasks<Scratch>(team, ceil_div(a.matrices, together) * blocks, a.matrices * cycles,
                            run);
}

}  // namespace oz

// A dot product in twice the precision that knows when it has the correctly rounded value. It is a
// short cut to ExactSum's answer: where it is unsure, ExactSum decides, so the bits are the same.
#pragma once
#include "../arithmetic/records.h"

namespace oz {

// Invariant: the exact sum is `sum` plus the exact errors of every product and addition so far.
// `errors` is their float64 total, and `size` that of their magnitudes.
struct CompensatedSum {
  double sum, errors, size;

  void clear() { sum = errors = size = 0; }

  // Knuth's two-sum.
  static OZ_FN double add_with_error(double& total, double x) {
    const double before = total;
    total += x;
    const double taken = total - before;
    return (before - (total - taken)) + (x - taken);
  }

  static OZ_FN void add(double a, double b, double& sum, double& errors, double& size) {
    const double product = a * b;
    const double error = __builtin_fma(a, b, -product) + add_with_error(sum, product);
    errors += error, size += absolute(error);
  }

  OZ_FN void add(u64 a, u64 b) { add(from_bits(a), from_bits(b), sum, errors, size); }

  void add_all(const u64* a, const u64* b, i64 count) {
    constexpr int kLanes = 16;
    i64 done = 0;
    if (count >= 2 * kLanes) {
      double sums[kLanes] = {}, error_sums[kLanes] = {}, sizes[kLanes] = {};
      for (; done + kLanes <= count; done += kLanes) {
        _Pragma("GCC unroll 1")  // unrolled first, the loop would not be vectorised
            for (int l = 0; l < kLanes; ++l) add(from_bits(a[done + l]), from_bits(b[done + l]),
                                                 sums[l], error_sums[l], sizes[l]);
      }
      for (int l = 0; l < kLanes; ++l) {
        const double error = add_with_error(sum, sums[l]);
        errors += error_sums[l] + error, size += sizes[l] + absolute(error);
      }
    }
    for (; done < count; ++done) add(a[done], b[done]);
  }

  // Writes the correctly rounded sum of `terms` products, if that is certain.
  //
  // No error passes through more than 2 * terms + 2 roundings on its way into `errors`, so that is
  // off by under (terms + 2) * 2^-51 * size. Underflow takes at most 2^-1075 from each product's
  // error, which 2^-1000 covers. After an overflow or a NaN the comparisons are false.
  bool round(i64 terms, u64& out) const {
    double high = sum;
    const double low = add_with_error(high, errors);
    out = to_bits(high);
    const double doubt = double(terms + 2) * 0x1p-51 * size + 0x1p-1000;
    return absolute(high) < 0x1p1023 && rounds_to(high, absolute(low) + doubt);
  }
};

}  // namespace oz

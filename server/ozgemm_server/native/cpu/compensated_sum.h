// Dot products in two or three times the precision. They are a short cut to ExactSum's answer:
// where a Triple is unsure, ExactSum decides, so the bits are the same.
#pragma once
#include "../arithmetic/triple.h"

namespace oz {

// A sum that starts at 1.5 * sigma, and stays between sigma and twice that, takes from each term a
// multiple of u = 2^-52 * sigma, exactly, and leaves at most u / 2 (Rump, Ogita and Oishi's
// extraction). So a run of up to kRun terms is split on one or two such grids, and only what is
// left then is rounded. No remainder passes through more than 2^8 additions.
//   Two levels:   the remainders total at most 2^9 u,                so the error is 2^-87 sigma.
//   Three levels: they fit a second sigma of 2^12 u, and leave 2^-82 sigma, so it is 2^-126 sigma.
// Sigma is at least 2^-900, so both also cover underflow.
template <int Levels>
struct Extraction {
  static constexpr i64 kRun = 1024;

  // `size` is about the total of the terms' magnitudes. If that is huge, all that follows is NaN.
  static OZ_FN double start_for(double size) {
    const double sigma = from_bits(to_bits(greater(0x1p-900, size * 8)) & kInfinity);
    return size < 0x1p1000 ? 1.5 * sigma : from_bits(kNaN);
  }
  static OZ_FN double second_start(double start) { return start * 0x1p-40; }

  static OZ_FN double take(double& sum, double x) {
    const double before = sum;
    sum += x;
    return x - (sum - before);
  }

  static OZ_FN void add(double a, double b, double& first, double& second, double& rest) {
    if (Levels == 2) {
      const double before = first;
      first = multiply_add(a, b, before);
      rest += multiply_add(a, b, before - first);
    } else {
      const double product = a * b, error = multiply_add(a, b, -product);
      const double left = take(second, take(first, product));
      rest += left + take(second, error);
    }
  }

  // `first` and `second` are without their starts.
  static OZ_FN void finish(Triple& total, double start, double first, double second, double rest) {
    total.add<0>(first), total.add<1>(Levels == 2 ? rest : second);
    if (Levels == 3) total.add<2>(rest);
    total.doubt += start * (Levels == 2 ? 0x1p-87 : 0x1p-126);
  }
};

// `count` is at most kRun, and the arrays are contiguous.
template <int Levels>
void add_products(Triple& total, const u64* a, const u64* b, i64 count) {
  using Method = Extraction<Levels>;
  constexpr int kLanes = 16;
  const i64 whole = count / kLanes * kLanes;
  double sizes[kLanes] = {}, size = 0;
  for (i64 d = 0; d < whole; d += kLanes) {
    __builtin_prefetch(a + d + Method::kRun, 0, 2),
        __builtin_prefetch(a + d + Method::kRun + 8, 0, 2);
    _Pragma("GCC unroll 1")  // unrolled first, the loop would not be vectorised
        for (int l = 0; l < kLanes; ++l) sizes[l] +=
        absolute(from_bits(a[d + l]) * from_bits(b[d + l]));
  }
  for (i64 d = whole; d < count; ++d) size += absolute(from_bits(a[d]) * from_bits(b[d]));
  for (int l = 0; whole && l < kLanes; ++l) size += sizes[l];
  const double start = Method::start_for(size), start2 = Method::second_start(start);
  double first = start, second = start2, rest = 0;
  for (i64 d = whole; d < count; ++d)
    Method::add(from_bits(a[d]), from_bits(b[d]), first, second, rest);
  first -= start, second -= start2;
  if (whole) {
    double firsts[kLanes], seconds[kLanes], rests[kLanes];
    for (int l = 0; l < kLanes; ++l) firsts[l] = start, seconds[l] = start2, rests[l] = 0;
    for (i64 d = 0; d < whole; d += kLanes) {
      _Pragma("GCC unroll 1") for (int l = 0; l < kLanes; ++l)
          Method::add(from_bits(a[d + l]), from_bits(b[d + l]), firsts[l], seconds[l], rests[l]);
    }
    for (int l = 0; l < kLanes; ++l)  // the first two exactly, being on one grid
      first += firsts[l] - start, second += seconds[l] - start2, rest += rests[l];
  }
  Method::finish(total, start, first, second, rest);
}

// The same for adjacent columns, each with its own total, from a few rows of them.
template <int Lanes>
struct Triples {
  double first[Lanes], second[Lanes], third[Lanes], doubt[Lanes];

  Triple operator[](int l) const { return {first[l], second[l], third[l], doubt[l]}; }

  template <int Levels>
  OZ_FN void add_products(const double* a, const u64* b, i64 stride, i64 count) {
    using Method = Extraction<Levels>;
    double starts[Lanes] = {}, firsts[Lanes], seconds[Lanes], rests[Lanes];
    for (i64 d = 0; d < count; ++d) {
      __builtin_prefetch(b + d * stride + 4 * Lanes),
          __builtin_prefetch(b + d * stride + 4 * Lanes + 8);
      _Pragma("GCC unroll 1") for (int l = 0; l < Lanes; ++l) starts[l] +=
          absolute(a[d] * from_bits(b[d * stride + l]));
    }
    for (int l = 0; l < Lanes; ++l) {
      firsts[l] = starts[l] = Method::start_for(starts[l]);
      seconds[l] = Method::second_start(starts[l]), rests[l] = 0;
    }
    for (i64 d = 0; d < count; ++d) {
      _Pragma("GCC unroll 1") for (int l = 0; l < Lanes; ++l)
          Method::add(a[d], from_bits(b[d * stride + l]), firsts[l], seconds[l], rests[l]);
    }
    _Pragma("GCC unroll 1") for (int l = 0; l < Lanes; ++l) {
      Triple x = (*this)[l];
      Method::finish(x, starts[l], firsts[l] - starts[l],
                     seconds[l] - Method::second_start(starts[l]), rests[l]);
      first[l] = x.first, second[l] = x.second, third[l] = x.third, doubt[l] = x.doubt;
    }
  }
};

}  // namespace oz

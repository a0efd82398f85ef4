// A sum of float64 products with no rounding at all: the repair.
#pragma once
#include "records.h"

namespace oz {

// A fixed-point number wide enough for any product. Each 64-bit limb takes 32 bits a term, so
// 2 * 10^9 terms need no carry. Only limbs in [first, last) are initialised, which keeps short
// sums cheap.
struct ExactSum {
  static constexpr int kLimbs = 136;
  static constexpr int kUnit = 2148;  // bit 0 is worth 2^-kUnit
  enum : u32 { kPlusInfinity = 1, kMinusInfinity = 2, kInvalid = 3 };

  i64 limb[kLimbs];
  int first, last;
  u32 special;

  OZ_FN void clear() { first = last = 0, special = 0; }

  OZ_FN void cover(int from, int to) {
    if (first == last) first = last = from;
    while (first > from) limb[--first] = 0;
    while (last < to) limb[last++] = 0;
  }

  OZ_FN void add(u64 a, u64 b) {
    const u64 small = lesser(unsigned_bits(a), unsigned_bits(b));
    const u64 large = greater(unsigned_bits(a), unsigned_bits(b));
    const i64 sign = i64(a ^ b) >> 63;
    if (large >= kInfinity) {
      special |= large > kInfinity || small == 0 ? kInvalid : sign ? kMinusInfinity : kPlusInfinity;
      return;
    }
    if (small == 0) return;
    const int position = int(exponent(a) + exponent(b)) + kUnit;
    const int at = position >> 5, offset = position & 31;
    if (at < first || at + 5 > last) cover(at, at + 5);
    const u64 low = mantissa(a) * mantissa(b), high = high_product(mantissa(a), mantissa(b));
    const u64 word0 = low << offset, word1 = high << offset | low >> 1 >> (63 - offset);
    const u64 piece[5] = {u32(word0), word0 >> 32, u32(word1), word1 >> 32,
                          high >> 1 >> (63 - offset)};
    OZ_UNROLL
    for (int j = 0; j < 5; ++j) limb[at + j] += (i64(piece[j]) ^ sign) - sign;
  }

  // Adds one part of the product of the elements at a and b.
  OZ_FN void add_term(const Lines& rows, const u64* a, const Lines& columns, const u64* b,
                      int part) {
    if (rows.parts == 1) return add(a[0], b[0]);
    const u64 a_im = a[1] ^ rows.imaginary_sign(), b_im = b[1] ^ columns.imaginary_sign();
    add(a[0], part ? b_im : b[0]);
    add(a_im, part ? b[0] : b_im ^ kSign);
  }

  // Writes the nearest float64 and, unless `low` is null, the nearest to what remains.
  OZ_FN void finish(u64* high, u64* low) {
    if (low) *low = 0;
    if (special) {
      *high = special == kInvalid ? kNaN : kInfinity | (special == kMinusInfinity ? kSign : 0);
      return;
    }
    const u64 sign = take_sign(), size = nearest();
    *high = sign | size;
    if (!low || size == kInfinity) return;
    add(size, to_bits(-1.0));
    const u64 low_sign = sign ^ take_sign(), low_size = nearest();
    *low = low_size ? low_sign | low_size : 0;
  }

 private:
  // Propagates carries, and returns whether the sum is negative.
  OZ_FN bool carry() {
    i64 over = 0;
    for (int j = first; j < last; ++j) over += limb[j], limb[j] = over & 0xffffffff, over >>= 32;
    if (over) limb[last++] = over;
    return over < 0;
  }

  // Leaves the absolute value, in 32-bit limbs of which the last is not zero.
  OZ_FN u64 take_sign() {
    const bool negative = carry();
    if (negative) {
      for (int j = first; j < last; ++j) limb[j] = -limb[j];
      carry();
    }
    while (last > first && limb[last - 1] == 0) --last;
    return negative ? kSign : 0;
  }

  OZ_FN u64 limb_at(int j) const { return j >= first && j < last ? u64(limb[j]) : 0; }

  OZ_FN u64 nearest() const {
    if (first == last) return 0;
    const int length = 32 * (last - 1) + bit_length(limb[last - 1]);
    const int last_place = greater(length - 53, kUnit - 1074);
    const int at = (last_place - 1) >> 5, offset = (last_place - 1) & 31;
    const u64 window = limb_at(at) | limb_at(at + 1) << 32;
    const u64 halves = window >> offset | limb_at(at + 2) << 1 << (63 - offset);
    bool sticky = window & ((1ull << offset) - 1);
    for (int j = first; j < lesser(at, last); ++j) sticky |= limb[j] != 0;
    const u64 rounded = (halves >> 1) + (halves & (sticky | halves >> 1) & 1);
    // The hidden bit, and a carry out of the mantissa, add themselves to the exponent field.
    const u64 field = lesser(last_place - (kUnit - 1074), 2047);
    return lesser((field << 52) + rounded, kInfinity);
  }
};

// Calls visit(position) for each set bit of one word of a mask.
template <class Visit>
OZ_FN void each_term(u64 terms, i64 word, Visit visit) {
  for (; terms; terms &= terms - 1) visit(64 * word + bit_length(terms & -terms) - 1);
}

}  // namespace oz

// VNNI, in AVX-512 or in AVX: a strip's sums fill most of the registers, and each vpdpbusd adds a
// product for every byte.
#include "../x86_strip.h"

namespace oz {
namespace {

// In assembly, because GCC copies the accumulator around the intrinsic.
OZ_FN void multiply_add_bytes(Dwords& sum, Dwords unsigned_bytes, Dwords signed_bytes) {
#ifdef __AVX512BW__
  asm("vpdpbusd %2, %1, %0" : "+v"(sum) : "v"(unsigned_bytes), "v"(signed_bytes));
#else
  asm("%{vex%} vpdpbusd %2, %1, %0" : "+x"(sum) : "x"(unsigned_bytes), "x"(signed_bytes));
#endif
}

void multiply_strip(const i8* a, const i32* correction, const i8* next_rows, const i8* b, i64 width,
                    i32* sums, bool add) {
  StripSums sum;
  OZ_UNROLL
  for (int i = 0; i < kPanelRows; ++i) {
    OZ_UNROLL
    for (int v = 0; v < kVectors; ++v)
      sum[i][v] =
          correction[i] + (add ? reinterpret_cast<Dwords*>(sums + i * kPanelColumns)[v] : Dwords{});
  }
  for (const i8* end = a + width; a < end; a += 4, b += 4 * kPanelColumns) {
    __builtin_prefetch(next_rows, 0, 2);
    next_rows += 4 * kPanelRows;
    Dwords column[kVectors];
    OZ_UNROLL
    for (int v = 0; v < kVectors; ++v) {
      column[v] = reinterpret_cast<const Dwords*>(b)[v];
      if (v * kVectorBytes % 64 == 0) __builtin_prefetch(b + v * kVectorBytes + 16 * kPanelColumns);
    }
    OZ_UNROLL
    for (int i = 0; i < kPanelRows; ++i) {
      i32 four;
      __builtin_memcpy(&four, a + i * width, 4);
      OZ_UNROLL
      for (int v = 0; v < kVectors; ++v) multiply_add_bytes(sum[i][v], column[v], Dwords{} + four);
    }
  }
  store_strip(sum, sums);
}

}  // namespace

const u8 kBias = 128;

void multiply_panels(const i8* a, const i8* b, i64 width, i64 panels, i32* sums, bool add,
                     Upcoming upcoming) {
  i32 correction[kPanelRows];
  for (int i = 0; i < kPanelRows; ++i) correction[i] = bias_correction(a + i * width, width);
  for (i64 panel = 0; panel < panels; ++panel)
    for (i64 j = 0; j < kPanelColumns; j += kVectors * kDwords)
      multiply_strip(a, correction, upcoming.during(panel),
                     b + panel * kPanelColumns * width + 4 * j, width,
                     sums + panel * kPanelEntries + j, add);
}

}  // namespace oz

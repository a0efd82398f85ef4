// AVX-512 VNNI: a panel's sums fill 24 registers, and each vpdpbusd adds 64 products.
#include <immintrin.h>

#include "../kernel.h"

namespace oz {

// In assembly, because GCC copies the accumulator around the intrinsic.
static OZ_FN void multiply_add(__m512i& sum, __m512i unsigned_bytes, __m512i signed_bytes) {
  asm("vpdpbusd %2, %1, %0" : "+v"(sum) : "v"(unsigned_bytes), "v"(signed_bytes));
}

const u8 kBias = 128;

void multiply_panels(const i8* a, const i8* b, i64 width, i64 panels, i32* sums, bool add,
                     Upcoming upcoming) {
  constexpr int kVectors = kPanelColumns / 16;
  i32 correction[kPanelRows];
  for (int i = 0; i < kPanelRows; ++i) correction[i] = bias_correction(a + i * width, width);
  for (i64 panel = 0; panel < panels; ++panel, sums += kPanelEntries) {
    __m512i sum[kPanelRows][kVectors];
    OZ_UNROLL
    for (int i = 0; i < kPanelRows; ++i) {
      OZ_UNROLL
      for (int v = 0; v < kVectors; ++v) {
        const __m512i earlier = _mm512_maskz_loadu_epi32(-add, sums + i * kPanelColumns + 16 * v);
        sum[i][v] = _mm512_add_epi32(earlier, _mm512_set1_epi32(correction[i]));
      }
    }
    const i8* next_rows = upcoming.during(panel);
    for (const i8* at = a; at < a + width; at += 4, b += 4 * kPanelColumns) {
      __builtin_prefetch(next_rows, 0, 2);
      next_rows += 4 * kPanelRows;
      __m512i column[kVectors];
      OZ_UNROLL
      for (int v = 0; v < kVectors; ++v) {
        column[v] = _mm512_loadu_si512(b + 64 * v);
        __builtin_prefetch(b + 64 * v + 16 * kPanelColumns);
      }
      OZ_UNROLL
      for (int i = 0; i < kPanelRows; ++i) {
        i32 four;
        __builtin_memcpy(&four, at + i * width, 4);
        const __m512i row = _mm512_set1_epi32(four);
        OZ_UNROLL
        for (int v = 0; v < kVectors; ++v) multiply_add(sum[i][v], column[v], row);
      }
    }
    OZ_UNROLL
    for (int i = 0; i < kPanelRows; ++i) {
      OZ_UNROLL
      for (int v = 0; v < kVectors; ++v)
        _mm512_storeu_si512(sums + i * kPanelColumns + 16 * v, sum[i][v]);
    }
  }
}

}  // namespace oz

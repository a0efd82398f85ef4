// Arm's dot product: 6 x 16 sums in 24 registers, and each sdot adds 16 products.
#include <arm_neon.h>

#include "../kernel.h"

namespace oz {
namespace {

constexpr int kVectors = 4;
using Strip = int32x4_t[kPanelRows][kVectors];

// Adds the products of the Group-th four bytes of each row.
template <int Group>
OZ_FN void add_group(Strip& sum, const int8x16_t (&row)[kPanelRows], const i8* b) {
  OZ_UNROLL
  for (int v = 0; v < kVectors; ++v) {
    const int8x16_t column = vld1q_s8(b + 4 * kPanelColumns * Group + 16 * v);
    OZ_UNROLL
    for (int i = 0; i < kPanelRows; ++i)
      sum[i][v] = vdotq_laneq_s32(sum[i][v], column, row[i], Group);
  }
}

void multiply_strip(const i8* a, const i8* next_rows, const i8* b, i64 width, i32* sums, bool add) {
  Strip sum = {};
  for (i64 d = 0; d < width; d += 16, b += 16 * kPanelColumns) {
    __builtin_prefetch(next_rows + d * kPanelRows, 0, 2);
    int8x16_t row[kPanelRows];
    OZ_UNROLL
    for (int i = 0; i < kPanelRows; ++i) row[i] = vld1q_s8(a + i * width + d);
    add_group<0>(sum, row, b), add_group<1>(sum, row, b);
    add_group<2>(sum, row, b), add_group<3>(sum, row, b);
  }
  OZ_UNROLL
  for (int i = 0; i < kPanelRows; ++i) {
    OZ_UNROLL
    for (int v = 0; v < kVectors; ++v) {
      i32* out = sums + i * kPanelColumns + 4 * v;
      vst1q_s32(out, add ? vaddq_s32(vld1q_s32(out), sum[i][v]) : sum[i][v]);
    }
  }
}

}  // namespace

const u8 kBias = 0;

void multiply_panels(const i8* a, const i8* b, i64 width, i64 panels, i32* sums, bool add,
                     Upcoming upcoming) {
  for (i64 panel = 0; panel < panels; ++panel)
    for (i64 j = 0; j < kPanelColumns; j += 4 * kVectors)
      multiply_strip(a, upcoming.during(panel), b + panel * kPanelColumns * width + 4 * j, width,
                     sums + panel * kPanelEntries + j, add);
}

}  // namespace oz

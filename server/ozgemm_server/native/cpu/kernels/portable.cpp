// The reference kernel: plain loops over the packed layout.
#include "../kernel.h"

namespace oz {

const u8 kBias = 0;

void multiply_panels(const i8* a, const i8* b, i64 width, i64 panels, i32* sums, bool add,
                     Upcoming) {
  for (i64 panel = 0; panel < panels; ++panel, b += kPanelColumns * width) {
    if (!add) __builtin_memset(sums, 0, kPanelEntries * sizeof(i32));
    for (i64 d = 0; d < width; d += 4) {
      i16 column[4][kPanelColumns];
      for (i64 j = 0; j < kPanelColumns; ++j)
        for (i64 q = 0; q < 4; ++q) column[q][j] = b[d * kPanelColumns + 4 * j + q];
      for (i64 i = 0; i < kPanelRows; ++i) {
        const i8* row = a + i * width + d;
        OZ_LANES
        for (i64 j = 0; j < kPanelColumns; ++j)
          for (i64 q = 0; q < 4; ++q) sums[i * kPanelColumns + j] += i16(row[q] * column[q][j]);
      }
    }
    sums += kPanelEntries;
  }
}

}  // namespace oz

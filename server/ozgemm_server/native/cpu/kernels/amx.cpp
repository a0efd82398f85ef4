// Intel's matrix extensions: four tiles of 16 x 16 sums, two of A and two of B.
#include "../kernel.h"

#define OZ_LOAD(tile, at, stride) \
  asm volatile("tileloadd (%0,%1,1), %%tmm" #tile ::"r"(at), "r"(i64(stride)) : "memory")
#define OZ_STORE(tile, at, stride) \
  asm volatile("tilestored %%tmm" #tile ", (%0,%1,1)" ::"r"(at), "r"(i64(stride)) : "memory")
#define OZ_MULTIPLY_ADD(sum, a, b) asm volatile("tdpbssd %%tmm" #b ", %%tmm" #a ", %%tmm" #sum ::)

namespace oz {
namespace {

constexpr i64 kSide = 16, kDepth = 64, kRowBytes = 4 * kPanelColumns;
static_assert(kPanelRows == 2 * kSide && kDepthMultiple % kDepth == 0);

struct alignas(64) Configuration {
  u8 palette = 1, reserved[15] = {};
  i16 bytes[16] = {64, 64, 64, 64, 64, 64, 64, 64};
  u8 rows[16] = {16, 16, 16, 16, 16, 16, 16, 16};
};
constexpr Configuration kConfiguration;

void multiply_strip(const i8* a, const i8* next_rows, const i8* b, i64 width, i32* sums, bool add) {
  i32* lower = sums + kSide * kPanelColumns;
  if (add) {
    OZ_LOAD(0, sums, kRowBytes);
    OZ_LOAD(1, sums + kSide, kRowBytes);
    OZ_LOAD(2, lower, kRowBytes);
    OZ_LOAD(3, lower + kSide, kRowBytes);
  } else {
    asm volatile("tilezero %%tmm0\n\ttilezero %%tmm1\n\ttilezero %%tmm2\n\ttilezero %%tmm3" ::);
  }
  for (i64 d = 0; d < width; d += kDepth, b += kDepth * kPanelColumns) {
    for (int line = 0; line < 4; ++line, next_rows += 64) __builtin_prefetch(next_rows, 0, 2);
    OZ_LOAD(4, a + d, width);
    OZ_LOAD(6, b, kRowBytes);
    OZ_MULTIPLY_ADD(0, 4, 6);
    OZ_LOAD(7, b + 4 * kSide, kRowBytes);
    OZ_MULTIPLY_ADD(1, 4, 7);
    OZ_LOAD(5, a + kSide * width + d, width);
    OZ_MULTIPLY_ADD(2, 5, 6);
    OZ_MULTIPLY_ADD(3, 5, 7);
  }
  OZ_STORE(0, sums, kRowBytes);
  OZ_STORE(1, sums + kSide, kRowBytes);
  OZ_STORE(2, lower, kRowBytes);
  OZ_STORE(3, lower + kSide, kRowBytes);
}

}  // namespace

const u8 kBias = 0;

void multiply_panels(const i8* a, const i8* b, i64 width, i64 panels, i32* sums, bool add,
                     Upcoming upcoming) {
  asm volatile("ldtilecfg (%0)" ::"r"(&kConfiguration) : "memory");
  const i8* next_rows = upcoming.during(0);
  for (i64 panel = 0; panel < panels; ++panel)
    for (i64 j = 0; j < kPanelColumns; j += 2 * kSide, next_rows += 4 * width)
      multiply_strip(a, next_rows, b + panel * kPanelColumns * width + 4 * j, width,
                     sums + panel * kPanelEntries + j, add);
  asm volatile("tilerelease" ::);  // or every switch of threads would save the tiles
}

}  // namespace oz

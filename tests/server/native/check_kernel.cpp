// Checks the linked kernel, through the blocked product, against plain loops. It stands alone, so
// that it can be cross-compiled and run under qemu.
#include <cstdio>
#include <random>

#include "cpu/kernel.h"
#include "cpu/multiply.h"

using namespace oz;

extern "C" const char* oz_runnable_kernels();
extern "C" __attribute__((weak)) void start();  // of the emulator, if that is linked

static bool is_exact(i64 m, i64 n, i64 k, int least, int most) {
  std::mt19937 random(m + k);
  std::uniform_int_distribution<int> value(least, most);
  std::vector<i8> a(m * k), b(n * k), packed_a(m * k), packed_b(n * k);
  for (i8& x : a) x = value(random);
  for (i8& x : b) x = value(random);
  const Planes left{packed_a.data(), 1, m, k, 0}, right{packed_b.data(), 1, n, k, 0};
  for (i64 d = 0; d < k; ++d) {
    const i64 band = d / kBand<> * kBand<>, at = d - band;
    for (i64 i = 0; i < m; ++i) band_at(left, 0, band, i)[at] = a[i * k + d];
    for (i64 j = 0; j < n; ++j)
      band_at(right, 0, band, j / 64 * 64)[at / 4 * 256 + j % 64 * 4 + at % 4] =
          b[j * k + d] ^ kBias;
  }
  std::vector<i64> totals(m * n);
  Signals signals{};
  const Product product{{}, 0, 1, {}};
  oz_multiply({2, &signals, 0}, left, right, &product, 1, {nullptr, totals.data(), m, n, 0}, false);
  for (i64 entry = 0; entry < m * n; ++entry)
    for (i64 d = 0; d < k; ++d) totals[entry] -= a[entry / n * k + d] * b[entry % n * k + d];
  return totals == std::vector<i64>(m * n);
}

int main() {
  constexpr i64 m = kPanelRows;
  if (start) start();
  const bool exact = is_exact(m, 64, 64, -128, 127) && is_exact(3 * m, 320, 1088, -128, 127) &&
                     is_exact(m, 64, 132096, -128, -128) && is_exact(2 * m, 64, 2048, 127, 127);
  std::printf("%s: %s\n", oz_runnable_kernels(), exact ? "exact" : "wrong");
}

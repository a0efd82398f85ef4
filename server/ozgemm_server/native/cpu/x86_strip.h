// A strip of a panel's sums, held in x86 vector registers while a kernel adds to them.
#pragma once
#include "kernel.h"
#include "x86_vectors.h"

namespace oz {

using StripSums = Dwords[kPanelRows][kVectors];

OZ_FN void store_strip(const StripSums& sum, i32* sums) {
  OZ_UNROLL
  for (int i = 0; i < kPanelRows; ++i) {
    OZ_UNROLL
    for (int v = 0; v < kVectors; ++v)
      reinterpret_cast<Dwords*>(sums + i * kPanelColumns)[v] = sum[i][v];
  }
}

}  // namespace oz

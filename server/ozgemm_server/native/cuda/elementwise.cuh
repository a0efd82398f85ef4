// One element a thread. The host orders the axes so that a warp reads and writes whole sectors.
#pragma once
#include "../arithmetic/elementwise.h"
#include "threads.cuh"

extern "C" __global__ void elementwise(const Elementwise e) {
  u32 rest = u32(thread_index());  // a launch has fewer than 2^31 elements
  i64 a = 0, b = 0, out = 0;
  OZ_UNROLL
  for (int axis = kMaxAxes - 1; axis >= 0; --axis) {
    if (axis >= e.axes) continue;
    const u32 length = u32(e.length[axis]);
    const u32 higher = length & (length - 1) ? rest / length : rest >> (bit_length(length) - 1);
    const i64 digit = rest - higher * length;
    a += digit * e.a.stride[axis], b += digit * e.b.stride[axis], out += digit * e.out.stride[axis];
    rest = higher;
  }
  if (rest) return;
  const Function f = Function(e.function);
  const u64 x[2] = {e.a.load(a, 0), e.a.load(a, 1)};
  const u64 y[2] = {takes_two(f) ? e.b.load(b, 0) : 0, takes_two(f) ? e.b.load(b, 1) : 0};
  if (e.out.parts == 1)
    apply<1>(f, e.alpha, e.beta, x, y, e.out.data + out);
  else
    apply<2>(f, e.alpha, e.beta, x, y, e.out.data + out);
}

// Converts a tile of an operand straight into the kernel's layout, all planes in one pass.
#include "../arithmetic/encode.h"
#include "kernel.h"
#include "parallel.h"

namespace oz {
namespace {

// A strip is a run of elements that are adjacent in a plane: part of a row of A, or four depths of
// a panel of B. Several are gathered at once, so that either order of memory is read in whole
// cache lines.
constexpr int kStrip = 4 * kPanelColumns, kStrips = 8;

template <int Parts, bool Columns>
struct Strips {
  static constexpr i64 kLines = Columns ? kPanelColumns : kStrips;
  static constexpr i64 kDepth = kStrip * kStrips / kLines;

  alignas(64) u64 x[kStrips][Parts][kStrip];

  OZ_FN u64& at(i64 line, i64 d, int part) {
    return Columns ? x[d >> 2][part][4 * line + (d & 3)] : x[line][part][d];
  }

  OZ_FN void copy(const u64* element, u64 sign, i64 line, i64 d) {
    at(line, d, 0) = element[0];
    if (Parts == 2) at(line, d, Parts - 1) = element[1] ^ sign;
  }

  void gather(const Lines& source, i64 line0, i64 d0) {
    const i64 lines = lesser(kLines, source.count - line0),
              depth = lesser(kDepth, source.depth - d0);
    const i64 line_stride = source.line_stride, depth_stride = source.depth_stride;
    const u64 sign = source.imaginary_sign();
    if (lines < kLines || depth < kDepth) __builtin_memset(x, 0, sizeof x);
    if (lines <= 0 || depth <= 0) return;
    if (depth_stride == Parts) {
      for (i64 line = 0; line < lines; ++line) {
        const u64* from = source.at(line0 + line, d0);
        OZ_LANES
        for (i64 d = 0; d < depth; ++d) copy(from + d * Parts, sign, line, d);
      }
    } else if (Columns && line_stride == Parts && !source.picks && depth == kDepth) {
      const u64* from = source.at(line0, d0);
      for (i64 strip = 0; strip < kStrips; ++strip) {
        OZ_LANES
        for (i64 line = 0; line < lines; ++line) {
          OZ_UNROLL
          for (i64 q = 0; q < 4; ++q) {
            const u64* element = from + (4 * strip + q) * depth_stride + line * Parts;
            x[strip][0][4 * line + q] = element[0];
            if (Parts == 2) x[strip][Parts - 1][4 * line + q] = element[1] ^ sign;
          }
        }
      }
    } else {
      const u64* from[kLines];
      for (i64 line = 0; line < lines; ++line) from[line] = source.at(line0 + line, d0);
      for (i64 d = 0; d < depth; ++d)
        for (i64 line = 0; line < lines; ++line) copy(from[line] + d * depth_stride, sign, line, d);
    }
  }
};

template <int Parts, bool Columns>
struct Block {
  static constexpr i64 kLines = Strips<Parts, Columns>::kLines,
                       kDepth = Strips<Parts, Columns>::kDepth;

  Strips<Parts, Columns> high, low;
  alignas(64) i32 shift[kStrip], step_shift[kStrip];

  void load_scales(const Scale* scales, i64 count, i64 line0) {
    for (int l = 0; l < kStrip; ++l) {
      const Scale& scale = scales[lesser(line0 + (Columns ? l / 4 : 0), count - 1)];
      shift[l] = scale.shift, step_shift[l] = scale.step_shift;
    }
  }

  void split(const Lines& source, const Scale* scales, const Constants& constants,
             const Planes& planes, i64 line0, i64 d0) {
    high.gather(source, line0, d0);
    if (Lines lows = source; source.low) lows.data += source.low, low.gather(lows, line0, d0);
    const i64 band = d0 / kBand * kBand, stride = planes.stride;
    const i64 length = Columns ? kStrip : lesser<i64>(kStrip, planes.depth - d0);
    const u8 bias = Columns ? kBias : 0;
    for (int strip = 0; strip < (Columns ? kStrips : lesser(kLines, planes.count - line0));
         ++strip) {
      if (!Columns || strip == 0) load_scales(scales, source.count, line0 + strip);
      i8* out = Columns ? band_at(planes, 0, band, line0) + (d0 - band + 4 * strip) * kPanelColumns
                        : band_at(planes, 0, band, line0 + strip) + (d0 - band);
      encode(constants, high.x[strip], low.x[strip], source.low != 0, shift, step_shift,
             [=](int plane, const i8(&bytes)[kStrip]) {
               for (i64 piece = 0; piece < length; piece += kDepthMultiple) {
                 OZ_LANES
                 for (i64 l = 0; l < kDepthMultiple; ++l)
                   out[plane * stride + piece + l] = i8(bytes[piece + l] ^ bias);
               }
             });
    }
  }
};

template <int Parts, bool Columns>
i64 split(const Team& team, const Lines& source, const Scale* scales, const Constants& constants,
          const Planes& planes) {
  using Scratch = Block<Parts, Columns>;
  constexpr i64 kBlocksATask = 8;
  const i64 across = ceil_div(planes.count, Scratch::kLines);
  const i64 along = ceil_div(planes.depth, Scratch::kDepth);
  const bool depth_first = source.depth_stride == Parts;
  const auto run = [&](i64 task, Scratch& block) {
    for (i64 b = task * kBlocksATask; b < lesser((task + 1) * kBlocksATask, across * along); ++b) {
      const i64 line = depth_first ? b / along : b % across,
                d = depth_first ? b % along : b / across;
      block.split(source, scales, constants, planes, line * Scratch::kLines, d * Scratch::kDepth);
    }
    return 0;
  };
  const double cycles = 20.0 * Parts * planes.count * planes.depth;
  return run_tasks<Scratch>(team, ceil_div(across * along, kBlocksATask), cycles, run);
}

}  // namespace

OZ_EXPORT i64 oz_split(const Team& team, const Lines& source, const Scale* scales,
                       const Constants& constants, i64 columns, const Planes& planes) {
  const auto run = source.parts == 1 ? (columns ? split<1, true> : split<1, false>)
                                     : (columns ? split<2, true> : split<2, false>);
  const double cycles = 20.0 * source.parts * planes.count * planes.depth;
  return each_matrix(team, source.matrices, cycles, [&](const Team& team, i64 i) {
    return run(team, source.matrix(i), scales + i * source.count, constants, planes.matrix(i));
  });
}

}  // namespace oz

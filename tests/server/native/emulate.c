// Lets a processor without VNNI or AMX run those kernels as they are shipped: each of their
// instructions traps, and is carried out here on the saved registers.
#define _GNU_SOURCE
#include <cpuid.h>
#include <signal.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <ucontext.h>

enum { kXmm = 1, kYmmHigh = 2, kZmmHigh = 6, kUpperRegisters = 7 };
static unsigned offset[8] = {[kXmm] = 160}, size[8] = {[kXmm] = 256};
static struct sigaction earlier;
long emulated;

// A register lies in up to three parts of the XSAVE area.
static void move(uint8_t* area, int index, void* value, int bytes, int store) {
  const int parts[4][3] = {
      {kXmm, 0, 16}, {kYmmHigh, 16, 16}, {kZmmHigh, 32, 32}, {kUpperRegisters, 0, 64}};
  for (int p = index < 16 ? 0 : 3; p < (index < 16 ? 1 + bytes / 32 : 4); ++p) {
    const int part = parts[p][0], length = parts[p][2];
    uint64_t* in_use = (uint64_t*)(area + 512);
    if (!(*in_use >> part & 1)) memset(area + offset[part], 0, size[part]), *in_use |= 1 << part;
    uint8_t *saved = area + offset[part] + index % 16 * length,
            *own = (uint8_t*)value + parts[p][1];
    memcpy(store ? saved : own, store ? own : saved, length);
  }
}

static void vpdpbusd(uint8_t* area, int target, int first, int second, int bytes) {
  uint32_t sum[16];
  uint8_t unsigned_bytes[64];
  int8_t signed_bytes[64];
  move(area, target, sum, bytes, 0);
  move(area, first, unsigned_bytes, bytes, 0), move(area, second, signed_bytes, bytes, 0);
  for (int i = 0; i < bytes; ++i) sum[i / 4] += unsigned_bytes[i] * signed_bytes[i];
  move(area, target, sum, bytes, 1);
}

static _Thread_local struct {
  uint8_t configuration[64];
  union {
    int8_t bytes[16][64];
    int32_t sums[16][16];
  } tile[8];
} amx;

// It aborts unless the tile is configured as a whole one.
static void* tile(int index) {
  const uint8_t* c = amx.configuration;
  if (c[0] != 1 || c[16 + 2 * index] != 64 || c[17 + 2 * index] || c[48 + index] != 16) abort();
  return &amx.tile[index];
}

static greg_t general(mcontext_t* state, int index) {
  static const int names[] = {REG_RAX, REG_RCX, REG_RDX, REG_RBX,
                              REG_RSP, REG_RBP, REG_RSI, REG_RDI};
  return state->gregs[index < 8 ? names[index] : REG_R8 + index - 8];
}

// VEX.128.0F38.W0, with a memory operand of a base and perhaps an index. Returns the length.
static int amx_memory(const uint8_t* code, mcontext_t* state) {
  const int high = ~code[1] >> 5, mode = code[4] >> 6, has_index = (code[4] & 7) == 4;
  const int base = (code[4 + has_index] & 7) | (high & 1) << 3,
            index = (code[5] >> 3 & 7) | (high & 2) << 2;
  if (mode > 1 || (mode == 0 && base % 8 == 5)) abort();
  uint8_t* at = (uint8_t*)general(state, base) + (mode ? (int8_t)code[5 + has_index] : 0);
  const long stride = has_index && index != 4 ? general(state, index) << (code[5] >> 6) : 0;
  if (code[3] == 0x49) memcpy(amx.configuration, at, 64), memset(amx.tile, 0, sizeof amx.tile);
  for (int row = 0; code[3] == 0x4b && row < 16; ++row) {
    uint8_t *own = (uint8_t*)tile(code[4] >> 3 & 7) + 64 * row, *theirs = at + row * stride;
    (code[2] & 3) == 3 ? memcpy(own, theirs, 64) : memcpy(theirs, own, 64);
  }
  return 5 + has_index + mode;
}

// Returns the instruction's length, or 0 if it is none of ours.
static int carry_out(const uint8_t* code, mcontext_t* state) {
  uint8_t* area = (uint8_t*)state->fpregs;
  const int high = ~code[1], extra = ~code[2] >> 3 & 15;
  // EVEX.512.66.0F38.W0 50, unmasked, on registers.
  if (code[0] == 0x62 && (code[1] & 0x0f) == 2 && (code[2] & 0x87) == 5 &&
      (code[3] & 0xf7) == 0x40 && code[4] == 0x50 && code[5] >> 6 == 3) {
    vpdpbusd(area, (code[5] >> 3 & 7) | (high >> 4 & 8) | (high & 16), extra | (~code[3] & 8) << 1,
             (code[5] & 7) | (high >> 2 & 24), 64);
    return 6;
  }
  if (code[0] != 0xc4 || (code[1] & 0x1f) != 2 || code[2] & 0x80) return 0;
  const int form = (code[2] & 7) << 8 | code[3], reg = code[4] >> 3 & 7, other = code[4] & 7;
  if (code[4] >> 6 != 3)
    return form == 0x049 || form == 0x34b || form == 0x24b ? amx_memory(code, state) : 0;
  if (form == 0x550) {
    vpdpbusd(area, reg | (high >> 4 & 8), extra, other | (high >> 2 & 8), 32);
  } else if (form == 0x049) {  // tilerelease
    memset(&amx, 0, sizeof amx);
  } else if (form == 0x349) {  // tilezero
    memset(tile(reg), 0, 1024);
  } else if (form == 0x35e) {  // tdpbssd
    uint32_t(*sums)[16] = tile(reg);
    const int8_t(*a)[64] = tile(other), (*b)[64] = tile(extra);
    for (int i = 0; i < 16; ++i)
      for (int d = 0; d < 64; ++d)
        for (int j = 0; j < 16; ++j) sums[i][j] += a[i][d] * b[d / 4][4 * j + d % 4];
  } else {
    return 0;
  }
  return 5;
}

static void on_trap(int number, siginfo_t* info, void* context) {
  mcontext_t* state = &((ucontext_t*)context)->uc_mcontext;
  const uint8_t *first = (uint8_t*)state->gregs[REG_RIP], *code = first;
  for (int length; (length = carry_out(code, state)); code += length) ++emulated;
  if (code == first) abort();
  state->gregs[REG_RIP] = (greg_t)code;
}

void start(void) {
  unsigned unused;
  for (int part = kYmmHigh; part <= kUpperRegisters; ++part)
    __cpuid_count(0xd, part, size[part], offset[part], unused, unused);
  sigaction(SIGILL, &(struct sigaction){.sa_sigaction = on_trap, .sa_flags = SA_SIGINFO}, &earlier);
}

void finish(void) { sigaction(SIGILL, &earlier, NULL); }

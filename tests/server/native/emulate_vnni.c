// Lets a processor with AVX-512 but no VNNI run the VNNI library as it is shipped: each vpdpbusd
// traps, and is carried out here on the saved registers.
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
static void move(uint8_t* area, int index, void* value, int store) {
  const int parts[4][3] = {
      {kXmm, 0, 16}, {kYmmHigh, 16, 16}, {kZmmHigh, 32, 32}, {kUpperRegisters, 0, 64}};
  for (int p = index < 16 ? 0 : 3; p < (index < 16 ? 3 : 4); ++p) {
    const int part = parts[p][0], length = parts[p][2];
    uint64_t* in_use = (uint64_t*)(area + 512);
    if (!(*in_use >> part & 1)) memset(area + offset[part], 0, size[part]), *in_use |= 1 << part;
    uint8_t *saved = area + offset[part] + index % 16 * length,
            *own = (uint8_t*)value + parts[p][1];
    memcpy(store ? saved : own, store ? own : saved, length);
  }
}

// EVEX.512.66.0F38.W0 50, unmasked, on registers.
static int is_vpdpbusd(const uint8_t* code) {
  return code[0] == 0x62 && (code[1] & 0x0f) == 2 && (code[2] & 0x87) == 5 &&
         (code[3] & 0xf7) == 0x40 && code[4] == 0x50 && code[5] >> 6 == 3;
}

static void on_trap(int number, siginfo_t* info, void* context) {
  mcontext_t* state = &((ucontext_t*)context)->uc_mcontext;
  uint8_t *code = (uint8_t*)state->gregs[REG_RIP], *area = (uint8_t*)state->fpregs;
  if (!is_vpdpbusd(code)) abort();
  for (; is_vpdpbusd(code); code += 6, ++emulated) {
    const int high = ~code[1], target = (code[5] >> 3 & 7) | (high >> 4 & 8) | (high & 16);
    uint32_t sum[16];
    uint8_t unsigned_bytes[64];
    int8_t signed_bytes[64];
    move(area, target, sum, 0);
    move(area, (~code[2] >> 3 & 15) | (~code[3] & 8) << 1, unsigned_bytes, 0);
    move(area, (code[5] & 7) | (high >> 2 & 24), signed_bytes, 0);
    for (int i = 0; i < 64; ++i) sum[i / 4] += unsigned_bytes[i] * signed_bytes[i];
    move(area, target, sum, 1);
  }
  state->gregs[REG_RIP] = (greg_t)code;
}

void start(void) {
  unsigned unused;
  for (int part = kYmmHigh; part <= kUpperRegisters; ++part)
    __cpuid_count(0xd, part, size[part], offset[part], unused, unused);
  sigaction(SIGILL, &(struct sigaction){.sa_sigaction = on_trap, .sa_flags = SA_SIGINFO}, &earlier);
}

void finish(void) { sigaction(SIGILL, &earlier, NULL); }

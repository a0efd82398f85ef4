// Which kernels this processor runs. Only the portable library has it, since that loads anywhere.
#include <string>

#include "parallel.h"

#if defined(__x86_64__)
#include <cpuid.h>
#include <unistd.h>
#elif defined(__aarch64__) && defined(__linux__)
#include <asm/hwcap.h>
#include <sys/auxv.h>
#endif

#if defined(__x86_64__)
static bool has_bit(unsigned subleaf, int word, int bit) {
  unsigned words[4] = {};
  return __get_cpuid_count(7, subleaf, words, words + 1, words + 2, words + 3) &&
         words[word] >> bit & 1;
}

// Linux lends the tiles only to a process that asks: arch_prctl(ARCH_REQ_XCOMP_PERM, XTILEDATA).
static bool has_amx() {
#ifdef __linux__
  return has_bit(0, 3, 24) && has_bit(0, 3, 25) && syscall(158, 0x1023, 18) == 0;
#else
  return false;
#endif
}
#endif

static std::string runnable() {
  std::string names;
#if defined(__x86_64__)
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") &&
      __builtin_cpu_supports("bmi2")) {
    const bool avx512 = __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512dq") &&
                        __builtin_cpu_supports("avx512vl");
    if (avx512 && has_amx()) names += "amx ";
    if (avx512 && __builtin_cpu_supports("avx512vnni")) names += "avx512vnni ";
    if (has_bit(1, 0, 4)) names += "avxvnni ";
    names += avx512 ? "avx512bw avx2 " : "avx2 ";
  }
#elif defined(__aarch64__) && defined(__linux__)
  if (getauxval(AT_HWCAP) & HWCAP_ASIMDDP) names = "neon ";
#elif defined(__aarch64__) && defined(__APPLE__)
  names = "neon ";
#endif
  return names + "portable";
}

// Their names, fastest first.
OZ_EXPORT const char* oz_runnable_kernels() {
  static const std::string names = runnable();
  return names.c_str();
}

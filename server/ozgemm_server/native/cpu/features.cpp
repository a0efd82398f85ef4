// Which kernels this processor runs. Only the portable library has it, since that loads anywhere.
#include "parallel.h"

#if defined(__aarch64__) && defined(__linux__)
#include <asm/hwcap.h>
#include <sys/auxv.h>
#endif

// Their names, fastest first.
OZ_EXPORT const char* oz_runnable_kernels() {
#if defined(__x86_64__)
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma") ||
      !__builtin_cpu_supports("bmi2"))
    return "portable";
  if (!__builtin_cpu_supports("avx512bw") || !__builtin_cpu_supports("avx512dq") ||
      !__builtin_cpu_supports("avx512vl"))
    return "avx2 portable";
  return __builtin_cpu_supports("avx512vnni") ? "avx512vnni avx512bw avx2 portable"
                                              : "avx512bw avx2 portable";
#elif defined(__aarch64__) && defined(__linux__)
  return getauxval(AT_HWCAP) & HWCAP_ASIMDDP ? "neon portable" : "portable";
#elif defined(__aarch64__) && defined(__APPLE__)
  return "neon portable";
#else
  return "portable";
#endif
}

// The widest x86 vectors that this library is compiled for.
#pragma once
#include "../arithmetic/bits.h"

#ifdef __AVX2__
namespace oz {

// kVectors side by side leave registers for six rows of sums.
#ifdef __AVX512BW__
constexpr int kVectorBytes = 64, kVectors = 4;
#else
constexpr int kVectorBytes = 32, kVectors = 2;
#endif
constexpr int kDwords = kVectorBytes / 4;

typedef i32 Dwords __attribute__((vector_size(kVectorBytes), aligned(1), may_alias));
typedef i16 Words __attribute__((vector_size(kVectorBytes), aligned(1), may_alias));
typedef unsigned short UnsignedWords
    __attribute__((vector_size(kVectorBytes), aligned(1), may_alias));

// sum += the products of a's and b's 16-bit pairs. In assembly, because the compiler would hoist
// the products and run out of registers.
OZ_FN void multiply_add_pairs(Dwords& sum, Dwords a, Dwords b) {
  Dwords product;
  asm("vpmaddwd %3, %2, %1\n\tvpaddd %1, %0, %0" : "+v"(sum), "=&v"(product) : "v"(a), "v"(b));
}

// x = the products of the 16-bit pairs of x ^ with[0] and with[1], which stay in memory.
OZ_FN void flip_and_multiply_pairs(Dwords& x, const Dwords (&with)[2]) {
#ifdef __AVX512BW__
  asm("vpxord %1, %0, %0\n\tvpmaddwd %2, %0, %0" : "+v"(x) : "m"(with[0]), "m"(with[1]));
#else
  asm("vpxor %1, %0, %0\n\tvpmaddwd %2, %0, %0" : "+x"(x) : "m"(with[0]), "m"(with[1]));
#endif
}

}  // namespace oz
#endif

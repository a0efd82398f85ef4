// Preloaded by `ozgemm run`: the BLAS routines, in Fortran's form and in CBLAS's.
#include "routines.h"

#define EXPORT __attribute__((visibility("default")))
#define OPEN(...) __VA_ARGS__

typedef const void* In;
typedef const char* Text;

// Fortran's routines also take the lengths of their letters.
#define FORTRAN(name, parameters, arguments, is_served)                                   \
  EXPORT void name parameters {                                                           \
    static void* own;                                                                     \
    if (!(is_served))                                                                     \
      ((void (*)(OPEN parameters, size_t, size_t, size_t, size_t))own_blas(#name, &own))( \
          OPEN arguments, 1, 1, 1, 1);                                                    \
  }

#define FORWARD(name, arguments)                          \
  do {                                                    \
    static void* own;                                     \
    const bool was_forwarding = is_forwarding;            \
    is_forwarding = true;                                 \
    ((__typeof__(name)*)own_blas(#name, &own)) arguments; \
    is_forwarding = was_forwarding;                       \
  } while (0)

#define CBLAS(name, parameters, arguments, is_served) \
  EXPORT void name parameters {                       \
    if (!(is_served)) FORWARD(name, arguments);       \
  }

#define ORDER code(order, 101, 2)
#define TRANSPOSE(x) code(x, 111, 3)
#define TRIANGLE code(uplo, 121, 2)

// In each, Int is the integer, P the number of parts, and S the scalar, whose address is `at S`.
#define GEMM(f, g, Int, P, S, at)                                                                  \
  FORTRAN(f,                                                                                       \
          (Text ta, Text tb, Int * m, Int * n, Int * k, In alpha, In a, Int * lda, In b,           \
           Int * ldb, In beta, void* c, Int* ldc),                                                 \
          (ta, tb, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc),                                  \
          serves(gemm(P, kColumnMajor, letter(ta, "NTC"), letter(tb, "NTC"), *m, *n, *k, alpha, a, \
                      *lda, b, *ldb, beta, c, *ldc)))                                              \
  CBLAS(g,                                                                                         \
        (int order, int ta, int tb, Int m, Int n, Int k, S alpha, In a, Int lda, In b, Int ldb,    \
         S beta, void* c, Int ldc),                                                                \
        (order, ta, tb, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc),                             \
        serves(gemm(P, ORDER, TRANSPOSE(ta), TRANSPOSE(tb), m, n, k, at alpha, a, lda, b, ldb,     \
                    at beta, c, ldc)))

#define GEMMT(f, g, Int, P, S, at)                                                                 \
  FORTRAN(                                                                                         \
      f,                                                                                           \
      (Text uplo, Text ta, Text tb, Int * n, Int * k, In alpha, In a, Int * lda, In b, Int * ldb,  \
       In beta, void* c, Int* ldc),                                                                \
      (uplo, ta, tb, n, k, alpha, a, lda, b, ldb, beta, c, ldc),                                   \
      serves(gemmt(letter(uplo, "UL"), gemm(P, kColumnMajor, letter(ta, "NTC"), letter(tb, "NTC"), \
                                            *n, *n, *k, alpha, a, *lda, b, *ldb, beta, c, *ldc)))) \
  CBLAS(g,                                                                                         \
        (int order, int uplo, int ta, int tb, Int n, Int k, S alpha, In a, Int lda, In b, Int ldb, \
         S beta, void* c, Int ldc),                                                                \
        (order, uplo, ta, tb, n, k, alpha, a, lda, b, ldb, beta, c, ldc),                          \
        serves(gemmt(TRIANGLE, gemm(P, ORDER, TRANSPOSE(ta), TRANSPOSE(tb), n, n, k, at alpha, a,  \
                                    lda, b, ldb, at beta, c, ldc))))

#define STRIDED(f, g, Int, P, S, at)                                                               \
  FORTRAN(f,                                                                                       \
          (Text ta, Text tb, Int * m, Int * n, Int * k, In alpha, In a, Int * lda, Int * sa, In b, \
           Int * ldb, Int * sb, In beta, void* c, Int* ldc, Int* sc, Int* count),                  \
          (ta, tb, m, n, k, alpha, a, lda, sa, b, ldb, sb, beta, c, ldc, sc, count),               \
          serves(strided(gemm(P, kColumnMajor, letter(ta, "NTC"), letter(tb, "NTC"), *m, *n, *k,   \
                              alpha, a, *lda, b, *ldb, beta, c, *ldc),                             \
                         *count, *sa, *sb, *sc)))                                                  \
  CBLAS(g,                                                                                         \
        (int order, int ta, int tb, Int m, Int n, Int k, S alpha, In a, Int lda, Int sa, In b,     \
         Int ldb, Int sb, S beta, void* c, Int ldc, Int sc, Int count),                            \
        (order, ta, tb, m, n, k, alpha, a, lda, sa, b, ldb, sb, beta, c, ldc, sc, count),          \
        serves(strided(gemm(P, ORDER, TRANSPOSE(ta), TRANSPOSE(tb), m, n, k, at alpha, a, lda, b,  \
                            ldb, at beta, c, ldc),                                                 \
                       count, sa, sb, sc)))

// Each group of a batch is served, or left native, by itself.
#define GROUP_PARAMETERS(Int, Option)                                                           \
  const Option *ta, const Option *tb, Int *m, Int *n, Int *k, const double *alpha, const In *a, \
      Int *lda, const In *b, Int *ldb, const double *beta, void *const *c, Int *ldc
#define GROUP_ARGUMENTS(P)                                                                   \
  ta + i, tb + i, m + i, n + i, k + i, alpha + P *i, a + first, lda + i, b + first, ldb + i, \
      beta + P *i, c + first, ldc + i
#define SERVES_GROUP(P, order, ta, tb)                                                      \
  serves(listed(gemm(P, order, ta, tb, m[i], n[i], k[i], alpha + P * i, NULL, lda[i], NULL, \
                     ldb[i], beta + P * i, NULL, ldc[i]),                                   \
                sizes[i], a + first, b + first, c + first))
#define GROUPS(f, g, Int, P, S, at)                                                       \
  EXPORT void f(GROUP_PARAMETERS(Int, char), Int* groups, Int* sizes) {                   \
    for (int64_t i = 0, first = 0; i < *groups; first += sizes[i++])                      \
      if (!SERVES_GROUP(P, kColumnMajor, letter(ta + i, "NTC"), letter(tb + i, "NTC"))) { \
        FORWARD(f, (GROUP_ARGUMENTS(P), &(Int){1}, sizes + i));                           \
        if (sizes[i] < 0) return;                                                         \
      }                                                                                   \
  }                                                                                       \
  EXPORT void g(int order, GROUP_PARAMETERS(Int, int), Int groups, Int* sizes) {          \
    for (int64_t i = 0, first = 0; i < groups; first += sizes[i++])                       \
      if (!SERVES_GROUP(P, ORDER, TRANSPOSE(ta[i]), TRANSPOSE(tb[i]))) {                  \
        FORWARD(g, (order, GROUP_ARGUMENTS(P), 1, sizes + i));                            \
        if (sizes[i] < 0) return;                                                         \
      }                                                                                   \
  }

#define GEMV(f, g, Int, P, S, at)                                                                 \
  FORTRAN(f,                                                                                      \
          (Text t, Int * m, Int * n, In alpha, In a, Int * lda, In x, Int * incx, In beta,        \
           void* y, Int* incy),                                                                   \
          (t, m, n, alpha, a, lda, x, incx, beta, y, incy),                                       \
          serves(gemv(P, kColumnMajor, letter(t, "NTC"), *m, *n, alpha, a, *lda, x, *incx, beta,  \
                      y, *incy)))                                                                 \
  CBLAS(g,                                                                                        \
        (int order, int t, Int m, Int n, S alpha, In a, Int lda, In x, Int incx, S beta, void* y, \
         Int incy),                                                                               \
        (order, t, m, n, alpha, a, lda, x, incx, beta, y, incy),                                  \
        serves(gemv(P, ORDER, TRANSPOSE(t), m, n, at alpha, a, lda, x, incx, at beta, y, incy)))

#define SIDED(f, g, Int, P, S, at, routine)                                                      \
  FORTRAN(f,                                                                                     \
          (Text side, Text uplo, Int * m, Int * n, In alpha, In a, Int * lda, In b, Int * ldb,   \
           In beta, void* c, Int* ldc),                                                          \
          (side, uplo, m, n, alpha, a, lda, b, ldb, beta, c, ldc),                               \
          serves(sided(routine, P, kColumnMajor, letter(side, "LR"), letter(uplo, "UL"), *m, *n, \
                       alpha, a, *lda, b, *ldb, beta, c, *ldc)))                                 \
  CBLAS(g,                                                                                       \
        (int order, int side, int uplo, Int m, Int n, S alpha, In a, Int lda, In b, Int ldb,     \
         S beta, void* c, Int ldc),                                                              \
        (order, side, uplo, m, n, alpha, a, lda, b, ldb, beta, c, ldc),                          \
        serves(sided(routine, P, ORDER, code(side, 141, 2), TRIANGLE, m, n, at alpha, a, lda, b, \
                     ldb, at beta, c, ldc)))

#define TRIANGULAR(f, g, Int, P, S, at, routine)                                                  \
  FORTRAN(f,                                                                                      \
          (Text side, Text uplo, Text t, Text diag, Int * m, Int * n, In alpha, In a, Int * lda,  \
           void* b, Int* ldb),                                                                    \
          (side, uplo, t, diag, m, n, alpha, a, lda, b, ldb),                                     \
          routine == kTrsm                                                                        \
              ? never(kTrsm, P)                                                                   \
              : serves(trmm(letter(t, "NTC"), letter(diag, "NU"),                                 \
                            sided(kTrmm, P, kColumnMajor, letter(side, "LR"), letter(uplo, "UL"), \
                                  *m, *n, alpha, a, *lda, b, *ldb, NULL, b, *ldb))))              \
  CBLAS(g,                                                                                        \
        (int order, int side, int uplo, int t, int diag, Int m, Int n, S alpha, In a, Int lda,    \
         void* b, Int ldb),                                                                       \
        (order, side, uplo, t, diag, m, n, alpha, a, lda, b, ldb),                                \
        routine == kTrsm ? never(kTrsm, P)                                                        \
                         : serves(trmm(TRANSPOSE(t), code(diag, 131, 2),                          \
                                       sided(kTrmm, P, ORDER, code(side, 141, 2), TRIANGLE, m, n, \
                                             at alpha, a, lda, b, ldb, NULL, b, ldb))))

#define RANK_K(f, g, Int, P, S, at, routine)                                                      \
  FORTRAN(f,                                                                                      \
          (Text uplo, Text t, Int * n, Int * k, In alpha, In a, Int * lda, In beta, void* c,      \
           Int* ldc),                                                                             \
          (uplo, t, n, k, alpha, a, lda, beta, c, ldc),                                           \
          serves(update(routine, P, kColumnMajor, letter(uplo, "UL"), letter(t, "NTC"), *n, *k,   \
                        alpha, a, *lda, NULL, 0, beta, c, *ldc)))                                 \
  CBLAS(g,                                                                                        \
        (int order, int uplo, int t, Int n, Int k, S alpha, In a, Int lda, S beta, void* c,       \
         Int ldc),                                                                                \
        (order, uplo, t, n, k, alpha, a, lda, beta, c, ldc),                                      \
        serves(update(routine, P, ORDER, TRIANGLE, TRANSPOSE(t), n, k, at alpha, a, lda, NULL, 0, \
                      at beta, c, ldc)))

// HER2K's beta is real, so it has a scalar of its own.
#define RANK_2K(f, g, Int, P, S, at, routine, Beta, beta_at)                                     \
  FORTRAN(f,                                                                                     \
          (Text uplo, Text t, Int * n, Int * k, In alpha, In a, Int * lda, In b, Int * ldb,      \
           In beta, void* c, Int* ldc),                                                          \
          (uplo, t, n, k, alpha, a, lda, b, ldb, beta, c, ldc),                                  \
          serves(update(routine, P, kColumnMajor, letter(uplo, "UL"), letter(t, "NTC"), *n, *k,  \
                        alpha, a, *lda, b, *ldb, beta, c, *ldc)))                                \
  CBLAS(g,                                                                                       \
        (int order, int uplo, int t, Int n, Int k, S alpha, In a, Int lda, In b, Int ldb,        \
         Beta beta, void* c, Int ldc),                                                           \
        (order, uplo, t, n, k, alpha, a, lda, b, ldb, beta, c, ldc),                             \
        serves(update(routine, P, ORDER, TRIANGLE, TRANSPOSE(t), n, k, at alpha, a, lda, b, ldb, \
                      beta_at beta, c, ldc)))

#define BOTH(KIND, prefix, name, suffix, ...) \
  KIND(prefix##name##_##suffix, prefix##cblas_##name##suffix, __VA_ARGS__)

#define TYPE(p, x, s, Int, P, S, at)                        \
  BOTH(GEMM, p, x##gemm, s, Int, P, S, at)                  \
  BOTH(GEMMT, p, x##gemmt, s, Int, P, S, at)                \
  BOTH(GEMMT, p, x##gemmtr, s, Int, P, S, at)               \
  BOTH(GROUPS, p, x##gemm_batch, s, Int, P, S, at)          \
  BOTH(STRIDED, p, x##gemm_batch_strided, s, Int, P, S, at) \
  BOTH(GEMV, p, x##gemv, s, Int, P, S, at)                  \
  BOTH(SIDED, p, x##symm, s, Int, P, S, at, kSymm)          \
  BOTH(TRIANGULAR, p, x##trmm, s, Int, P, S, at, kTrmm)     \
  BOTH(TRIANGULAR, p, x##trsm, s, Int, P, S, at, kTrsm)     \
  BOTH(RANK_K, p, x##syrk, s, Int, P, S, at, kSyrk)         \
  BOTH(RANK_2K, p, x##syr2k, s, Int, P, S, at, kSyr2k, S, at)

#define FAMILY(p, s, Int)                             \
  TYPE(p, d, s, Int, 1, double, &)                    \
  TYPE(p, z, s, Int, 2, In, )                         \
  BOTH(SIDED, p, zhemm, s, Int, 2, In, , kHemm)       \
  BOTH(RANK_K, p, zherk, s, Int, 2, double, &, kHerk) \
  BOTH(RANK_2K, p, zher2k, s, Int, 2, In, , kHer2k, double, &)

FAMILY(, , const int32_t)
FAMILY(, 64_, const int64_t)        // NumPy 1's wheels, and Julia
FAMILY(scipy_, , const int32_t)     // SciPy's wheels
FAMILY(scipy_, 64_, const int64_t)  // NumPy 2's wheels

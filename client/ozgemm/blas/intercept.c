// Preloaded by `ozgemm run`: hands DGEMM and ZGEMM calls to the launcher, which holds the client.
//
// Each call makes its own connection, so there is no state for threads or forks to disturb.
// interception.py is the other end.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <link.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <sysexits.h>
#include <unistd.h>

#define EXPORT __attribute__((visibility("default")))

enum { kInvalid = -1, kPlain, kTransposed, kConjugated };
enum { kCblasRowMajor = 101, kCblasColumnMajor = 102, kCblasPlain = 111 };

typedef struct {
  const void* data;
  int64_t transpose, stride;
} Operand;

// Row-major. A column-major call is the same with its operands exchanged.
typedef struct {
  int64_t parts, m, n, k;
  Operand a, b;
  const double *alpha, *beta;
  void* c;
  int64_t c_stride;
} Call;

static struct sockaddr_un launcher = {.sun_family = AF_UNIX};
static double least_work;

__attribute__((constructor)) static void read_environment(void) {
  const char *path = getenv("OZGEMM_RUN_SOCKET"), *size = getenv("OZGEMM_RUN_MIN_SIZE");
  if (path) strncpy(launcher.sun_path, path, sizeof launcher.sun_path - 1);
  const double side = size ? atoll(size) : 0;
  least_work = side * side * side;
}

// Going on with the program's own BLAS would change the accuracy in silence.
_Noreturn static void stop(const char* reason) {
  dprintf(STDERR_FILENO, "ozgemm run: stopping the program: %s\n", reason);
  _exit(EX_UNAVAILABLE);
}

static void move_bytes(int link, char* data, size_t size, bool sending) {
  while (size) {
    const ssize_t moved =
        sending ? send(link, data, size, MSG_NOSIGNAL) : recv(link, data, size, 0);
    if (moved < 0 && errno == EINTR) continue;
    if (moved <= 0) stop("a matrix product could not be served");
    data += moved, size -= moved;
  }
}

// Rows with gaps between them go through a buffer, many at a time.
static void move_matrix(int link, const void* matrix, int64_t rows, size_t width, size_t stride,
                        bool sending) {
  char *data = (char*)matrix, buffer[1 << 13];
  if (width == stride || width == 0) return move_bytes(link, data, rows * width, sending);
  const int64_t step = sizeof buffer / width;
  for (int64_t row = 0; row < rows; row += step ? step : 1) {
    if (step == 0) {
      move_bytes(link, data + row * stride, width, sending);
      continue;
    }
    const int64_t count = step < rows - row ? step : rows - row;
    if (!sending) move_bytes(link, buffer, count * width, false);
    for (int64_t i = 0; i < count; ++i) {
      char *packed = buffer + i * width, *spread = data + (row + i) * stride;
      memcpy(sending ? packed : spread, sending ? spread : packed, width);
    }
    if (sending) move_bytes(link, buffer, count * width, true);
  }
}

static void send_operand(int link, Operand x, int64_t rows, int64_t columns, size_t element) {
  move_matrix(link, x.data, x.transpose ? columns : rows, (x.transpose ? rows : columns) * element,
              x.stride * element, true);
}

static bool is_valid(Operand x, int64_t rows, int64_t columns) {
  return x.transpose != kInvalid && x.stride >= 1 && x.stride >= (x.transpose ? rows : columns);
}

// Returns false for a call that the program's own BLAS should take: small, empty or invalid.
static bool serve(Call call) {
  const int64_t m = call.m, n = call.n, k = call.k;
  if (m <= 0 || n <= 0 || k < 0 || (double)m * n * k < least_work) return false;
  if (!is_valid(call.a, m, k) || !is_valid(call.b, k, n) || call.c_stride < n) return false;
  const int program_errno = errno;
  const int link = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
  while (connect(link, (struct sockaddr*)&launcher, sizeof launcher) < 0 && errno != EISCONN)
    if (errno != EINTR) stop("its launcher cannot be reached");

  const size_t element = call.parts * sizeof(double);
  struct {
    int64_t sizes[6];
    double alpha[2], beta[2];
  } header = {{call.parts, m, n, k, call.a.transpose, call.b.transpose}, {0}, {0}};
  memcpy(header.alpha, call.alpha, element), memcpy(header.beta, call.beta, element);
  move_bytes(link, (char*)&header, sizeof header, true);
  if (header.alpha[0] != 0 || header.alpha[1] != 0)
    send_operand(link, call.a, m, k, element), send_operand(link, call.b, k, n, element);
  if (header.beta[0] != 0 || header.beta[1] != 0)
    move_matrix(link, call.c, m, n * element, call.c_stride * element, true);
  move_matrix(link, call.c, m, n * element, call.c_stride * element, false);
  close(link);
  errno = program_errno;
  return true;
}

static Call exchanged(Call call) {
  const Call original = call;
  call.m = original.n, call.n = original.m, call.a = original.b, call.b = original.a;
  return call;
}

static int64_t fortran_transpose(const char* letter) {
  const char upper = *letter & ~0x20;
  return upper == 'N' ? kPlain : upper == 'T' ? kTransposed : upper == 'C' ? kConjugated : kInvalid;
}

static int64_t cblas_transpose(int code) {
  return code >= kCblasPlain && code <= kCblasPlain + kConjugated ? code - kCblasPlain : kInvalid;
}

typedef struct {
  size_t skip;
  char path[4096];
} Search;

static int copy_path(struct dl_phdr_info* object, size_t size, void* data) {
  Search* search = data;
  if (search->skip--) return 0;
  snprintf(search->path, sizeof search->path, "%s", object->dlpi_name);
  return 1;
}

static bool is_ours(void* function) {
  Dl_info theirs, ours;
  return dladdr(function, &theirs) && dladdr(&launcher, &ours) &&
         theirs.dli_fbase == ours.dli_fbase;
}

// RTLD_NEXT does not see a library that was loaded privately, as Python's extensions are.
static void* own_blas(const char* name, void** remembered) {
  void* function = __atomic_load_n(remembered, __ATOMIC_ACQUIRE);
  if (!function) function = dlsym(RTLD_NEXT, name);
  for (size_t index = 0; !function; ++index) {
    Search search = {.skip = index};
    if (!dl_iterate_phdr(copy_path, &search))
      stop("it has no BLAS of its own for a small or invalid call");
    void* library = search.path[0] ? dlopen(search.path, RTLD_LAZY | RTLD_NOLOAD) : NULL;
    function = library ? dlsym(library, name) : NULL;
    if (function && is_ours(function)) function = NULL;
    if (library && !function) dlclose(library);
  }
  __atomic_store_n(remembered, function, __ATOMIC_RELEASE);
  return function;
}

#define FORTRAN(name, Int, parts)                                                               \
  EXPORT void name(const char* ta, const char* tb, const Int* m, const Int* n, const Int* k,    \
                   const double* alpha, const void* a, const Int* lda, const void* b,           \
                   const Int* ldb, const double* beta, void* c, const Int* ldc) {               \
    static void* own;                                                                           \
    const Operand left = {a, fortran_transpose(ta), *lda};                                      \
    const Operand right = {b, fortran_transpose(tb), *ldb};                                     \
    if (serve(exchanged((Call){parts, *m, *n, *k, left, right, alpha, beta, c, *ldc}))) return; \
    typedef const void* P; /* the last two are the lengths of Fortran's strings */              \
    ((void (*)(P, P, P, P, P, P, P, P, P, P, P, P, P, size_t, size_t))own_blas(#name, &own))(   \
        ta, tb, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc, 1, 1);                            \
  }

#define CBLAS(name, Int, parts, Scalar, address_of)                                             \
  EXPORT void name(int order, int ta, int tb, Int m, Int n, Int k, Scalar alpha, const void* a, \
                   Int lda, const void* b, Int ldb, Scalar beta, void* c, Int ldc) {            \
    static void* own;                                                                           \
    const Operand left = {a, cblas_transpose(ta), lda}, right = {b, cblas_transpose(tb), ldb};  \
    const Call call = {parts, m, n, k, left, right, address_of alpha, address_of beta, c, ldc}; \
    if (order == kCblasRowMajor && serve(call)) return;                                         \
    if (order == kCblasColumnMajor && serve(exchanged(call))) return;                           \
    ((__typeof__(name)*)own_blas(#name, &own))(order, ta, tb, m, n, k, alpha, a, lda, b, ldb,   \
                                               beta, c, ldc);                                   \
  }

#define FAMILY(prefix, suffix, Int)                     \
  FORTRAN(prefix##dgemm_##suffix, Int, 1)               \
  FORTRAN(prefix##zgemm_##suffix, Int, 2)               \
  CBLAS(prefix##cblas_dgemm##suffix, Int, 1, double, &) \
  CBLAS(prefix##cblas_zgemm##suffix, Int, 2, const double*, )

FAMILY(, , int32_t)
FAMILY(, 64_, int64_t)        // NumPy 1's wheels, and Julia
FAMILY(scipy_, , int32_t)     // SciPy's wheels
FAMILY(scipy_, 64_, int64_t)  // NumPy 2's wheels

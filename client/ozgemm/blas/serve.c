// Hands a call to the launcher, which holds the client. Each call makes its own connection, so
// there is no state for threads or forks to disturb.
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <sysexits.h>
#include <unistd.h>

#include "call.h"

typedef int64_t Counts[kRoutines][2][kReasons];

static struct sockaddr_un launcher = {.sun_family = AF_UNIX};
static double least_work;
static bool forces_gemv;
static Counts* counts;  // shared with the launcher
_Thread_local bool is_forwarding;

__attribute__((constructor)) static void read_environment(void) {
  const int program_errno = errno;
  const char *path = getenv("OZGEMM_RUN_SOCKET"), *size = getenv("OZGEMM_RUN_MIN_SIZE");
  if (path) strncpy(launcher.sun_path, path, sizeof launcher.sun_path - 1);
  const double side = size ? atoll(size) : 0;
  least_work = side * side * side;
  const char *gemv = getenv("OZGEMM_RUN_GEMV"), *tally = getenv("OZGEMM_RUN_COUNTS");
  forces_gemv = gemv && *gemv == '1';
  const int file = tally ? open(tally, O_RDWR | O_CLOEXEC) : -1;
  if (file >= 0) {
    void* pages = mmap(NULL, sizeof(Counts), PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
    counts = pages == MAP_FAILED ? NULL : pages;
    close(file);
  }
  errno = program_errno;
}

void count_native(enum Routine routine, int64_t parts, enum Reason reason) {
  if (counts && !is_forwarding)
    __atomic_fetch_add(&(*counts)[routine][parts - 1][reason], 1, __ATOMIC_RELAXED);
}

// Going on with the program's own BLAS would change the accuracy in silence.
_Noreturn void stop(const char* reason) {
  dprintf(STDERR_FILENO, "ozgemm run: stopping the program: %s\n", reason);
  _exit(EX_UNAVAILABLE);
}

// Short runs go through the buffer, whose bytes from `start` to `end` are still to be used.
typedef struct {
  int socket;
  size_t start, end;
  char buffer[1 << 13];
} Link;

static size_t move_some(Link* link, void* data, size_t size, bool sending) {
  for (;;) {
    const ssize_t moved =
        sending ? send(link->socket, data, size, MSG_NOSIGNAL) : recv(link->socket, data, size, 0);
    if (moved > 0) return moved;
    if (moved == 0 || errno != EINTR) stop("a matrix product could not be served");
  }
}

static void flush(Link* link) {
  for (size_t sent = 0; sent < link->end;)
    sent += move_some(link, link->buffer + sent, link->end - sent, true);
  link->end = 0;
}

static void put(Link* link, char* data, size_t size) {
  if (link->end + size > sizeof link->buffer) flush(link);
  for (size_t sent; size > sizeof link->buffer; data += sent, size -= sent)
    sent = move_some(link, data, size, true);
  memcpy(link->buffer + link->end, data, size);
  link->end += size;
}

static void take(Link* link, char* data, size_t size) {
  for (size_t taken; size; data += taken, size -= taken) {
    if (link->start == link->end && size >= sizeof link->buffer) {
      taken = move_some(link, data, size, false);
      continue;
    }
    if (link->start == link->end)
      link->start = 0, link->end = move_some(link, link->buffer, sizeof link->buffer, false);
    taken = size < link->end - link->start ? size : link->end - link->start;
    memcpy(data, link->buffer + link->start, taken);
    link->start += taken;
  }
}

// Moves the elements that BLAS references, and no others, in the order of memory.
static void move_matrix(Link* link, const Call* call, const Matrix* x,
                        void (*move)(Link*, char*, size_t)) {
  const Form f = x->form;
  const bool by_rows = call->order == kRowMajor || x->is_vector;
  const int64_t lines = by_rows ? f.rows : f.columns, width = by_rows ? f.columns : f.rows;
  const int64_t element = call->parts * sizeof(double);
  for (int64_t i = 0; width && lines && i < call->count; ++i) {
    char* data = x->each ? (char*)x->each[i] : (char*)x->data + i * x->step * element;
    if (x->stride < 0) data -= (lines - 1) * x->stride * element;
    if (f.triangle == kWhole && x->stride == width) {
      move(link, data, lines * width * element);
      continue;
    }
    for (int64_t line = 0; line < lines; ++line) {
      const bool ends_late = f.triangle == kWhole || (f.triangle == kUpper) == by_rows;
      const int64_t start = f.triangle != kWhole && ends_late ? line + f.is_unit : 0;
      const int64_t end = ends_late ? width : line + 1 - f.is_unit;
      move(link, data + (line * x->stride + start) * element, (end - start) * element);
    }
  }
}

static bool is_valid_matrix(const Call* call, const Matrix* x) {
  const Form f = x->form;
  if (f.transpose < 0 || f.triangle < 0 || f.is_unit < 0) return false;
  if (x->is_vector) return x->stride != 0;
  return x->stride >= 1 && x->stride >= (call->order == kRowMajor ? f.columns : f.rows) &&
         x->step >= 0;
}

static bool is_valid(const Call* call) {
  return call->order >= 0 && call->is_right >= 0 && call->count >= 0 && call->m >= 0 &&
         call->n >= 0 && call->k >= 0 && is_valid_matrix(call, &call->a) &&
         is_valid_matrix(call, &call->b) && is_valid_matrix(call, &call->c);
}

bool serve(const Call* call) {
  struct {
    int64_t routine, parts, order, count, is_right;
    Form a, b, c;
    double alpha[2], beta[2];
  } header = {call->routine, call->parts,  call->order,  call->count, call->is_right,
              call->a.form,  call->b.form, call->c.form, {0},         {0}};
  const bool real_beta = call->routine == kHerk || call->routine == kHer2k;
  if (!is_valid(call)) return count_native(call->routine, call->parts, kInvalidCall), false;
  memcpy(header.alpha, call->alpha, (call->routine == kHerk ? 1 : call->parts) * sizeof(double));
  if (call->beta) memcpy(header.beta, call->beta, (real_beta ? 1 : call->parts) * sizeof(double));
  const bool has_alpha = header.alpha[0] != 0 || header.alpha[1] != 0;
  const bool changes_nothing =
      (!has_alpha || !call->k) && header.beta[0] == 1 && header.beta[1] == 0;
  if (!call->m || !call->n || !call->count || changes_nothing ||
      (call->routine == kGemv && !call->k))
    return count_native(call->routine, call->parts, kEmpty), false;
  if ((double)call->count * call->m * call->n * call->k < least_work &&
      !(call->routine == kGemv && forces_gemv))
    return count_native(call->routine, call->parts, kSmall), false;

  const int program_errno = errno;
  Link link = {.socket = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0)};
  while (connect(link.socket, (struct sockaddr*)&launcher, sizeof launcher) < 0 && errno != EISCONN)
    if (errno != EINTR) stop("its launcher cannot be reached");
  put(&link, (char*)&header, sizeof header);
  if (has_alpha) move_matrix(&link, call, &call->a, put), move_matrix(&link, call, &call->b, put);
  if (header.beta[0] != 0 || header.beta[1] != 0) move_matrix(&link, call, &call->c, put);
  flush(&link);
  move_matrix(&link, call, &call->c, take);
  close(link.socket);
  errno = program_errno;
  return true;
}

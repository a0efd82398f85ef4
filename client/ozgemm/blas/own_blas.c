// Finds the routine that the program would have called without this library.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <link.h>
#include <stdio.h>

#include "call.h"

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
  return dladdr(function, &theirs) && dladdr((void*)is_ours, &ours) &&
         theirs.dli_fbase == ours.dli_fbase;
}

// RTLD_NEXT does not see a library that was loaded privately, as Python's extensions are.
void* own_blas(const char* name, void** remembered) {
  void* function = __atomic_load_n(remembered, __ATOMIC_ACQUIRE);
  if (!function) function = dlsym(RTLD_NEXT, name);
  for (size_t index = 0; !function; ++index) {
    Search search = {.skip = index};
    if (!dl_iterate_phdr(copy_path, &search))
      stop("it has no BLAS of its own for a call that is left native");
    void* library = search.path[0] ? dlopen(search.path, RTLD_LAZY | RTLD_NOLOAD) : NULL;
    function = library ? dlsym(library, name) : NULL;
    if (function && is_ours(function)) function = NULL;
    if (library && !function) dlclose(library);
  }
  __atomic_store_n(remembered, function, __ATOMIC_RELEASE);
  return function;
}

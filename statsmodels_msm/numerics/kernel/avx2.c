/* The passes on four doubles at a time. module.c calls them only where the processor can. */
#include "jobs.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

#ifdef HAS_X86_VECTORS
#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx2,fma"))), apply_to = function)
#else
#pragma GCC target("avx2,fma")
#endif

#define LANES 4
#include "passes.h"

#ifdef __clang__
#pragma clang attribute pop
#endif

const Passes avx2_passes = {"avx2", run_chains, run_flows};
#endif

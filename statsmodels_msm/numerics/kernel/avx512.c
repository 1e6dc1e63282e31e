/* The passes on eight doubles at a time. module.c calls them only where the processor can. */
#include "jobs.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

#ifdef HAS_X86_VECTORS
#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx512f,avx512dq,fma"))), apply_to = function)
#else
#pragma GCC target("avx512f,avx512dq,fma")
#endif

#define LANES 8
#include "passes.h"

#ifdef __clang__
#pragma clang attribute pop
#endif

const Passes avx512_passes = {"avx512", run_chains, run_flows};
#endif

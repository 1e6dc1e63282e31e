/* The passes on pairs of doubles, which every 64-bit processor has. */
#include "jobs.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

#define LANES 2
#include "passes.h"

const Passes portable_passes = {"portable", run_chains, run_flows};

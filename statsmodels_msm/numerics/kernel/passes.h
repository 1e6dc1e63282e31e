/* The one source of every pass. It is compiled once for each value of LANES.
 *
 * A lane is one chain, or one profile under one draw. Each file uses those before it.
 */
#include "vectors.h"

#include "workspace.h"

#include "rates.h"

#include "series.h"

#include "squaring.h"

#include "weighing.h"
#include "chains.h"

#include "information.h"

#include "block.h"

#include "flows.h"

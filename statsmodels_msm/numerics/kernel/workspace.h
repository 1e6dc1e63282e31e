/* The memory of one pass, and its watch for Ctrl-C. */

#define EFFORT_BETWEEN_POLLS 2e7 /* in vector operations */

typedef struct Allocation {
    struct Allocation *earlier;
} Allocation;

typedef struct {
    Allocation *latest;
    Stop stop;
    double effort;
    Status status;
} Workspace;

/* Return zeroed memory that is aligned for vectors; or NULL, and set the status. */
static void *allocate(Workspace *space, idx count, size_t size) {
    size_t extra = sizeof(Allocation) + sizeof(vec);
    Allocation *made = NULL;
    if ((size_t)count < (SIZE_MAX - extra) / size) made = calloc(1, (size_t)count * size + extra);
    if (!made) {
        space->status = NO_MEMORY;
        return NULL;
    }
    made->earlier = space->latest;
    space->latest = made;
    char *after = (char *)(made + 1);
    return after + (sizeof(vec) - (uintptr_t)after % sizeof(vec)) % sizeof(vec);
}

static vec *vectors(Workspace *space, idx count) { return allocate(space, count, sizeof(vec)); }

static Status release(Workspace *space) {
    while (space->latest) {
        Allocation *earlier = space->latest->earlier;
        free(space->latest);
        space->latest = earlier;
    }
    return space->status;
}

/* Count some work, and say whether the pass must end. */
INLINE bool must_stop(Workspace *space, idx effort) {
    space->effort += (double)effort;
    if (space->effort > EFFORT_BETWEEN_POLLS && space->status == DONE) {
        space->effort = 0;
        if (space->stop.wanted(space->stop.context)) space->status = STOPPED;
    }
    return space->status != DONE;
}

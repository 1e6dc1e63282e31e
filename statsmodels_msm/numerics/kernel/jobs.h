/* What module.c hands to a pass: plain arrays, already checked. Names follow the Python. */
#ifndef JOBS_H
#define JOBS_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#if defined(__x86_64__) && defined(__GNUC__)
#define HAS_X86_VECTORS 1
#endif

typedef ptrdiff_t idx;

typedef enum { DONE, STOPPED, NO_MEMORY } Status;

/* Asked every few hundredths of a second whether to give up. */
typedef struct {
    bool (*wanted)(void *context);
    void *context;
} Stop;

/* Log hazards: each cell adds its coefficient times a design column to one transition. */
typedef struct {
    idx k_transitions, k_cells, k_columns, k_nodes, k_steps, stages;
    const int32_t *source, *transition, *column;
    const double *design, *log_width;
} Hazards;

/* Emission of records.py. Its cells follow the hazards'. With no `weights`, states are seen. */
typedef struct {
    idx k_cells, k_predictors, k_records, k_entries;
    const int32_t *record, *predictor, *column, *first, *second;
    const double *design, *weights, *within, *values;
} Emission;

/* ChainBlock and Outputs of blocks.py. An output that is not wanted is NULL. */
typedef struct {
    Hazards hazards;
    Emission emission;
    idx k_cells; /* of both */
    idx k_states, k_kinds, k_chains, k_positions, k_orders, k_varying;
    const int32_t *target, *start, *offsets, *kind, *event, *varying;
    const double *occupied, *kept, *leaving, *moving, *jumping;
    const double *coefficients, *weights, *reach, *metric, *own;
    double *loglike, *scores, *score, *outer, *information, *slope;
    double *log_scale, *filtered, *future, *own_rows;
} ChainJob;

/* Passage of flows.py, with one pattern. */
typedef struct {
    Hazards hazards;
    idx k_rows, k_columns, k_profiles, k_spans, k_draws;
    const int32_t *bounds;
    const double *pattern, *params;
    double *result;
} FlowJob;

typedef struct {
    const char *name;
    Status (*chains)(const ChainJob *, Stop);
    Status (*flows)(const FlowJob *, Stop);
} Passes;

extern const Passes portable_passes, avx2_passes, avx512_passes;

#endif

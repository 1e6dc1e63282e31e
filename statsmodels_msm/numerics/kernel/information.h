/* The exact Hessian, in one more sweep through the factors. See information.py. */

#define BATCH_VECTORS 8000 /* of the factors that wait to be multiplied: about half a megabyte */

/* The hazards, or the records: predictors, and the factors of theirs that wait to be multiplied,
 * since adding up lanes costs as much as several products. */
typedef struct {
    idx count, *of, *edges; /* each cell's predictor, and where each predictor's cells begin */
    Curvature factor;
    vec *left, *right; /* (cells, batch) and (predictors, cells, batch) */
    idx batch, waiting;
} Side;

typedef struct {
    Side sides[2];
    vec *carried, *moved; /* A, as (cells, states), and room for the next */
    vec *design, *bent;   /* by cell: X, and what the bend of the log rates adds to W X */
    vec *direction, *applied;
    vec *own_rows; /* each lane's rows of L''/L for the varying cells */
    double *half;
} Sweep;

/* Its `own` cells begin at `first`. The others count as its first predictor's, with no design. */
static Side new_side(const ChainJob *job, idx count, const int32_t *of, idx first, idx own,
                     Workspace *space) {
    idx size = job->k_states, cells = job->k_cells;
    if (!count) return (Side){0};
    idx batch = least(BATCH_VECTORS / (count * cells) + 2, 31) | 1;
    Side side = {
        count, allocate(space, cells, sizeof(idx)), allocate(space, count + 1, sizeof(idx)),
        {vectors(space, size * size), vectors(space, count * size), vectors(space, count * size),
         vectors(space, count * count)},
        vectors(space, cells * batch), vectors(space, count * cells * batch), batch, 0,
    };
    if (space->status != DONE) return side;
    side.edges[0] = first;
    EACH(c, own) side.of[first + c] = of[c], side.edges[of[c] + 1]++;
    EACH(k, count) side.edges[k + 1] += side.edges[k];
    return side;
}

static Sweep new_sweep(const ChainJob *job, Workspace *space) {
    const Hazards *h = &job->hazards;
    const Emission *e = &job->emission;
    idx size = job->k_states, cells = job->k_cells;
    return (Sweep){
        {new_side(job, h->k_transitions, h->transition, 0, h->k_cells, space),
         new_side(job, e->k_predictors, e->predictor, h->k_cells, e->k_cells, space)},
        vectors(space, cells * size), vectors(space, cells * size),
        vectors(space, cells), vectors(space, cells), vectors(space, cells), vectors(space, cells),
        vectors(space, job->k_varying * cells), allocate(space, cells * cells, sizeof(double)),
    };
}

static void multiply_waiting(Sweep *sweep, Side *side, idx cells) {
    EACH(k, side->count) {
        idx first = side->edges[k], batch = side->batch;
        add_products(sweep->half + first * cells, side->left + first * batch,
                     side->edges[k + 1] - first, side->right + k * cells * batch, cells,
                     side->waiting, batch, false);
    }
    side->waiting = 0;
}

static void ending_curvature(const ChainJob *job, const Step *step, Curvature out) {
    const Factor *f = &step->ending;
    idx size = job->k_states, count = job->hazards.k_transitions;
    clear(out.matrix, size * size), clear(out.half, count * count);
    clear(out.forward, count * size), clear(out.backward, count * size);
    EACH(s, size) out.matrix[s * size + s] = step->kept[s];
    EACH(k, count) {
        idx from = job->hazards.source[k], to = job->target[k];
        out.backward[k * size + from] = f->rate[k] * f->cotangent[to];
        if (to == size) continue;
        out.matrix[from * size + to] += f->rate[k];
        out.forward[k * size + to] = f->start[from] * f->rate[k];
    }
}

/* Add the gradient's part to W, and go from the capped log rates to the true. */
static void complete_curvature(Pass *pass, const Factor *f, Curvature out) {
    const Hazards *h = &pass->job->hazards;
    idx size = pass->job->k_states, count = h->k_transitions;
    vec *sums = pass->scratch[0];
    EACH(k, count) out.half[k * count + k] += 0.5 * f->gradient[k];
    if (!f->capped) return;
    EACH(s, size) uncap(h, f->share, out.forward + s, size, sums);
    EACH(s, size) uncap(h, f->share, out.backward + s, size, sums);
    EACH(k, count) uncap(h, f->share, out.half + k, count, sums);
    EACH(k, count) uncap(h, f->share, out.half + k * count, 1, sums);
    sum_siblings(h, f->gradient, 1, sums);
    EACH(k, count) EACH(l, count) if (h->source[k] == h->source[l])
        out.half[k * count + l] -= 0.5 * sums[k] * f->share[k] * (splat(k == l) - f->share[l]);
}

/* One predictor's row of V A' + W X, but for the bend. The first factor has no A: `size` is 0. */
INLINE void right_row(const Sweep *sweep, const Side *side, idx k, idx size, idx cells, mask wanted,
                      vec *restrict right) {
    const vec *half = side->factor.half + k * side->count, *backward = side->factor.backward + k * size;
    EACH(c, cells) {
        vec sum = half[side->of[c]] * sweep->design[c];
        EACH(s, size) sum += backward[s] * sweep->carried[c * size + s];
        right[c * side->batch] = blend(wanted, sum, ZERO);
    }
}

/* Add X' (V A' + W X) to the half, and its effect on each lane's direction to `applied`. */
static void add_factor(Sweep *sweep, Side *side, const ChainJob *job, vec weight, bool first) {
    idx size = job->k_states, count = side->count, cells = job->k_cells, batch = side->batch;
    mask wanted = (mask)(weight > 0.0); /* a chain of no weight may be impossible */
    vec *left = side->left + side->waiting;
    EACH(c, cells) left[c * batch] = blend(wanted, weight * sweep->design[c], ZERO);
    EACH(k, count) {
        vec *restrict right = side->right + k * cells * batch + side->waiting;
        if (first) right_row(sweep, side, k, 0, cells, wanted, right);
        else BY_SIZE(size, right_row(sweep, side, k, few ? few : size, cells, wanted, right))
        for (idx c = side->edges[k]; c < side->edges[k + 1]; c++)
            right[c * batch] += blend(wanted, sweep->bent[c], ZERO);
        if (job->own_rows) EACH(j, job->k_varying) {
            idx own = job->varying[j];
            vec *row = sweep->own_rows + j * cells;
            for (idx c = side->edges[k]; c < side->edges[k + 1]; c++)
                row[c] += sweep->design[c] * right[own * batch];
            if (side->of[own] == k) EACH(c, cells) row[c] += sweep->design[own] * right[c * batch];
        }
        if (!job->slope) continue;
        vec by_left = ZERO, by_right = ZERO;
        for (idx c = side->edges[k]; c < side->edges[k + 1]; c++)
            by_left += left[c * batch] * sweep->direction[c];
        EACH(c, cells) {
            by_right += right[c * batch] * sweep->direction[c];
            sweep->applied[c] += right[c * batch] * by_left;
        }
        for (idx c = side->edges[k]; c < side->edges[k + 1]; c++)
            sweep->applied[c] += left[c * batch] * by_right;
    }
    if (++side->waiting == batch) multiply_waiting(sweep, side, cells);
}

INLINE void advance_sized(const Sweep *sweep, const Side *side, idx size, idx cells, bool first,
                          vec *restrict after) {
    const vec *before = sweep->carried;
    EACH(c, cells) EACH(s, size) {
        vec sum = sweep->design[c] * side->factor.forward[side->of[c] * size + s];
        if (!first) EACH(r, size) sum += before[c * size + r] * side->factor.matrix[r * size + s];
        after[c * size + s] = sum;
    }
}

/* A = A P + X' U */
static void advance(Sweep *sweep, Side *side, const ChainJob *job, bool first) {
    idx size = job->k_states;
    vec *after = sweep->moved;
    BY_SIZE(size, advance_sized(sweep, side, few ? few : size, job->k_cells, first, after))
    sweep->moved = sweep->carried, sweep->carried = after;
}

/* The derivative of a factor's log rate by one of its cells. */
INLINE vec design_at(const Pass *pass, const Step *step, const Factor *f, idx cell) {
    const Hazards *h = &pass->job->hazards;
    if (f == &step->ending) return pass->rows[2][h->column[cell]];
    vec early = pass->rows[0][h->column[cell]];
    if (h->stages == 1) return early;
    return early + (f->lean[h->transition[cell]] + 0.5) * (pass->rows[1][h->column[cell]] - early);
}

static void sweep_factor(Sweep *sweep, Pass *pass, const Step *step, const Factor *f, vec weight) {
    const ChainJob *job = pass->job;
    Side *side = sweep->sides;
    bool first = f == pass->steps->pieces && !sweep->sides[1].count;
    bool last_step = step == pass->steps + pass->k_steps - 1 && !step->weighing.any;
    bool last = last_step && (f == &step->ending ||
                              (!step->jumps && f == step->pieces + job->hazards.stages - 1));
    if (f == &step->ending) {
        ending_curvature(job, step, side->factor);
    } else if (!begin_piece(pass, step, f, true)) {
        return;
    } else if (pass->piece->stiff) {
        squaring_curvature(pass->piece, f->start, f->cotangent, side->factor, pass->space);
    } else {
        carry_back(pass->piece, f->cotangent);
        series_curvature(pass->piece, first, side->factor);
    }
    complete_curvature(pass, f, side->factor);
    EACH(c, job->hazards.k_cells) sweep->design[c] = design_at(pass, step, f, c);
    add_factor(sweep, side, job, weight, first);
    if (!last) advance(sweep, side, job, first);
}

static void sweep_weighing(Sweep *sweep, const ChainJob *job, const Weighing *w, vec weight,
                           bool first) {
    const Emission *e = &job->emission;
    vec *design = sweep->design + job->hazards.k_cells;
    if (!e->k_predictors) return; /* then only the first state has weights */
    weighing_curvature(job, w, sweep->sides[1].factor);
    clear(sweep->design, job->hazards.k_cells), clear(sweep->bent, job->hazards.k_cells);
    EACH(c, e->k_cells) design[c] = record_design(e, w, c);
    add_factor(sweep, sweep->sides + 1, job, weight, first);
    advance(sweep, sweep->sides + 1, job, first);
    clear(design, e->k_cells);
}

/* The pieces' rows differ by SPLIT * rise, so -bent and +bent make rise rise' between them. */
static void find_bent(Sweep *sweep, Pass *pass, const Step *step) {
    const Hazards *h = &pass->job->hazards;
    clear(sweep->bent, h->k_cells);
    if (h->stages == 2) EACH(i, 2) {
        const vec *gradient = true_gradient(pass, step->pieces + i);
        EACH(c, h->k_cells) {
            vec rise = pass->rows[1][h->column[c]] - pass->rows[0][h->column[c]];
            idx k = h->transition[c];
            sweep->bent[c] -= gradient[k] * step->bend[k] * rise * (0.5 / SPLIT);
        }
    }
}

/* Four rows at a time, so that no sum waits for the one before it. */
static void apply_metric(const double *metric, idx cells, const vec *scores, vec *direction) {
    for (idx c = 0; c < cells; c += 4) {
        vec sums[4] = {ZERO, ZERO, ZERO, ZERO};
        EACH(d, cells) EACH(i, 4) sums[i] += metric[least(c + i, cells - 1) * cells + d] * scores[d];
        EACH(i, 4) direction[least(c + i, cells - 1)] = sums[i];
    }
}

static void information_sweep(Sweep *sweep, Pass *pass, vec weight) {
    const ChainJob *job = pass->job;
    const Hazards *h = &job->hazards;
    idx size = job->k_states, cells = job->k_cells;
    if (job->slope) {
        vec along = ZERO;
        apply_metric(job->metric, cells, pass->scores, sweep->direction);
        EACH(c, cells) along += sweep->direction[c] * pass->scores[c];
        EACH(c, cells) sweep->applied[c] -= weight * along * pass->scores[c];
    }
    if (pass->opening.any) sweep_weighing(sweep, job, &pass->opening, weight, true);
    EACH(j, pass->k_steps) {
        const Step *step = pass->steps + j;
        if (must_stop(pass->space, cells * cells + 200 * h->k_transitions * h->k_transitions)) return;
        load_rows(pass, step);
        find_bent(sweep, pass, step);
        EACH(i, h->stages) {
            sweep_factor(sweep, pass, step, step->pieces + i, weight);
            EACH(c, cells) sweep->bent[c] = i ? ZERO : -sweep->bent[c];
        }
        if (step->jumps) sweep_factor(sweep, pass, step, &step->ending, weight);
        else EACH(c, cells) EACH(s, size) sweep->carried[c * size + s] *= step->kept[s];
        if (step->weighing.any) sweep_weighing(sweep, job, &step->weighing, weight, false);
    }
}

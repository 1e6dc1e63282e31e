/* The exact Hessian, in one more sweep through the factors. See information.py. */

#define BATCH_VECTORS 8000 /* of the factors that wait to be multiplied: about half a megabyte */

typedef struct {
    Curvature factor;
    vec *carried, *moved; /* A, as (cells, states), and room for the next */
    vec *design, *bent;   /* by cell: X, and what the bend of the log rates adds to W X */
    vec *direction, *applied;
    vec *own_rows; /* each lane's rows of L''/L for the varying cells */
    idx *edges; /* where each transition's cells begin */
    /* Factors wait here, since adding up lanes costs as much as several products. */
    vec *left, *right; /* (cells, batch) and (transitions, cells, batch) */
    idx batch, waiting;
    double *half;
} Sweep;

static Sweep new_sweep(const ChainJob *job, Workspace *space) {
    const Hazards *h = &job->hazards;
    idx size = job->k_states, count = h->k_transitions, cells = h->k_cells;
    idx batch = least(BATCH_VECTORS / (count * cells) + 2, 31) | 1;
    Sweep sweep = {
        {vectors(space, size * size), vectors(space, count * size), vectors(space, count * size),
         vectors(space, count * count)},
        vectors(space, cells * size), vectors(space, cells * size),
        vectors(space, cells), vectors(space, cells), vectors(space, cells), vectors(space, cells),
        vectors(space, job->k_varying * cells), allocate(space, count + 1, sizeof(idx)),
        vectors(space, cells * batch), vectors(space, count * cells * batch), batch, 0,
        allocate(space, cells * cells, sizeof(double)),
    };
    if (space->status != DONE) return sweep;
    EACH(c, cells) sweep.edges[h->transition[c] + 1]++;
    EACH(k, count) sweep.edges[k + 1] += sweep.edges[k];
    return sweep;
}

static void multiply_waiting(Sweep *sweep, const Hazards *h) {
    idx cells = h->k_cells, batch = sweep->batch;
    EACH(k, h->k_transitions) {
        idx first = sweep->edges[k];
        add_products(sweep->half + first * cells, sweep->left + first * batch,
                     sweep->edges[k + 1] - first, sweep->right + k * cells * batch, cells,
                     sweep->waiting, batch, false);
    }
    sweep->waiting = 0;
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
        out.matrix[from * size + to] = f->rate[k];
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

/* Add X' (V A' + W X) to the half, and its effect on each lane's direction to `applied`. */
static void add_factor(Sweep *sweep, const ChainJob *job, vec weight, bool first) {
    const Hazards *h = &job->hazards;
    idx size = job->k_states, count = h->k_transitions, cells = h->k_cells, batch = sweep->batch;
    mask wanted = (mask)(weight > 0.0); /* a chain of no weight may be impossible */
    vec *left = sweep->left + sweep->waiting;
    EACH(c, cells) left[c * batch] = blend(wanted, weight * sweep->design[c], ZERO);
    EACH(k, count) {
        vec *restrict right = sweep->right + k * cells * batch + sweep->waiting;
        const vec *half = sweep->factor.half + k * count, *backward = sweep->factor.backward + k * size;
        EACH(c, cells) {
            vec sum = half[h->transition[c]] * sweep->design[c];
            if (h->transition[c] == k) sum += sweep->bent[c];
            if (!first) EACH(s, size) sum += backward[s] * sweep->carried[c * size + s];
            right[c * batch] = blend(wanted, sum, ZERO);
        }
        if (job->own_rows) EACH(j, job->k_varying) {
            idx own = job->varying[j];
            vec *row = sweep->own_rows + j * cells;
            for (idx c = sweep->edges[k]; c < sweep->edges[k + 1]; c++)
                row[c] += sweep->design[c] * right[own * batch];
            if (h->transition[own] == k) EACH(c, cells) row[c] += sweep->design[own] * right[c * batch];
        }
        if (!job->slope) continue;
        vec by_left = ZERO, by_right = ZERO;
        for (idx c = sweep->edges[k]; c < sweep->edges[k + 1]; c++)
            by_left += left[c * batch] * sweep->direction[c];
        EACH(c, cells) {
            by_right += right[c * batch] * sweep->direction[c];
            sweep->applied[c] += right[c * batch] * by_left;
        }
        for (idx c = sweep->edges[k]; c < sweep->edges[k + 1]; c++)
            sweep->applied[c] += left[c * batch] * by_right;
    }
    if (++sweep->waiting == batch) multiply_waiting(sweep, h);
}

/* A = A P + X' U */
static void advance(Sweep *sweep, const ChainJob *job, bool first) {
    idx size = job->k_states;
    vec *before = sweep->carried, *restrict after = sweep->moved;
    EACH(c, job->hazards.k_cells) EACH(s, size) {
        vec sum = sweep->design[c] * sweep->factor.forward[job->hazards.transition[c] * size + s];
        if (!first) EACH(r, size) sum += before[c * size + r] * sweep->factor.matrix[r * size + s];
        after[c * size + s] = sum;
    }
    sweep->carried = after, sweep->moved = before;
}

static void sweep_factor(Sweep *sweep, Pass *pass, const Step *step, const Factor *f, vec weight) {
    const ChainJob *job = pass->job;
    bool first = f == pass->steps->pieces, last_step = step == pass->steps + pass->k_steps - 1;
    bool last = last_step && (f == &step->ending ||
                              (!step->jumps && f == step->pieces + job->hazards.stages - 1));
    if (f == &step->ending) {
        ending_curvature(job, step, sweep->factor);
    } else if (!begin_piece(pass, step, f)) {
        return;
    } else if (pass->piece.stiff) {
        squaring_curvature(&pass->piece, f->start, f->cotangent, sweep->factor, pass->space);
    } else {
        carry_back(&pass->piece, f->cotangent);
        series_curvature(&pass->piece, first, sweep->factor);
    }
    complete_curvature(pass, f, sweep->factor);
    EACH(c, job->hazards.k_cells) sweep->design[c] = design_at(pass, step, f, c);
    add_factor(sweep, job, weight, first);
    if (!last) advance(sweep, job, first);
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

static void information_sweep(Sweep *sweep, Pass *pass, vec weight) {
    const ChainJob *job = pass->job;
    const Hazards *h = &job->hazards;
    idx size = job->k_states, cells = h->k_cells;
    if (job->slope) {
        vec along = ZERO;
        EACH(c, cells) {
            vec sum = ZERO;
            EACH(d, cells) sum += job->metric[c * cells + d] * pass->scores[d];
            sweep->direction[c] = sum;
            along += sum * pass->scores[c];
        }
        EACH(c, cells) sweep->applied[c] -= weight * along * pass->scores[c];
    }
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
    }
}

/* The forward and backward passes over one chain in each lane. See forward.py. */

/* What the passes remember of a piece, or of a step's ending. */
typedef struct {
    vec *start, *cotangent;              /* by state */
    vec *rate, *share, *lean, *gradient; /* by transition; the gradient is by capped log rate */
    bool capped;
} Factor;

/* A lane whose chain has ended is idle: its masks, and so its rates, are zero. */
typedef struct {
    idx first, count;
    vec *occupied, *kept, *leaving, *moving, *jumping, *bend;
    Factor pieces[2], ending;
    Weighing weighing;
    Places events;
    bool jumps;
} Step;

typedef struct {
    const ChainJob *job;
    Workspace *space;
    Piece pieces[2], *piece; /* of the step in hand, and the one of them in use */
    Step *steps;
    idx k_steps; /* of the longest chain in the lanes */
    vec *coefficients, *state, *scores;
    vec *rows[3];    /* of the step in hand: at its one or two nodes, then at its event */
    vec *scratch[2], *by_node[2]; /* by transition */
    Weighing opening;
    vec *by_predictor; /* of the records */
} Pass;

static vec *carve(vec **from, idx count) {
    *from += count;
    return *from - count;
}

static Weighing new_weighing(vec **tape, idx size) {
    vec *room = carve(tape, 3 * size);
    return (Weighing){.start = room, .weight = room + size, .cotangent = room + 2 * size};
}

static Pass new_pass(const ChainJob *job, Workspace *space) {
    const Hazards *h = &job->hazards;
    idx size = job->k_states + 1, count = h->k_transitions;
    Pass pass = {
        job, space, {new_piece(job, space), new_piece(job, space)}, NULL,
        allocate(space, job->k_positions, sizeof(Step)), 0,
        vectors(space, h->k_cells), vectors(space, size), vectors(space, job->k_cells),
        {NULL}, {vectors(space, count), vectors(space, count)},
        {vectors(space, count), vectors(space, count)},
        {.any = false}, vectors(space, job->emission.k_predictors + 1),
    };
    EACH(i, 3) pass.rows[i] = vectors(space, h->k_columns + 1);
    idx hidden = job->emission.weights ? 3 * size : 0;
    idx each = (h->stages + 2) * (2 * size + 4 * count) + hidden;
    vec *tape = vectors(space, job->k_positions * each + hidden);
    if (space->status != DONE) return pass;
    if (hidden) pass.opening = new_weighing(&tape, size);
    EACH(c, h->k_cells) pass.coefficients[c] = splat(job->coefficients[c]);
    EACH(j, job->k_positions) {
        Step *step = pass.steps + j;
        if (hidden) step->weighing = new_weighing(&tape, size);
        step->occupied = carve(&tape, size), step->kept = carve(&tape, size);
        step->leaving = carve(&tape, count), step->moving = carve(&tape, count);
        step->jumping = carve(&tape, count), step->bend = carve(&tape, count);
        EACH(i, h->stages + 1) {
            Factor *f = i < h->stages ? step->pieces + i : &step->ending;
            f->start = carve(&tape, size), f->cotangent = carve(&tape, size);
            f->rate = carve(&tape, count), f->share = carve(&tape, count);
            f->lean = carve(&tape, count), f->gradient = carve(&tape, count);
        }
    }
    return pass;
}

static void load_rows(Pass *pass, const Step *step) {
    const Hazards *h = &pass->job->hazards;
    EACH(i, h->stages) load_row(h, i * h->k_steps + step->first, step->count, pass->rows[i]);
    if (step->jumps) gather_row(h, 0, &step->events, pass->rows[2]);
}

static void load_masks(const ChainJob *job, Step *step) {
    Places kinds;
    step->jumps = false;
    EACH(lane, LANES) {
        kinds.at[lane] = lane < step->count ? job->kind[step->first + lane] : -1;
        step->events.at[lane] = lane < step->count ? job->event[step->first + lane] : -1;
        step->jumps |= step->events.at[lane] >= 0;
    }
    compare_places(&kinds);
    compare_places(&step->events);
    EACH(s, job->k_states) {
        step->occupied[s] = gather(job->occupied + s * job->k_kinds, &kinds);
        step->kept[s] = gather(job->kept + s * job->k_kinds, &kinds);
    }
    EACH(k, job->hazards.k_transitions) {
        step->leaving[k] = gather(job->leaving + k * job->k_kinds, &kinds);
        step->moving[k] = gather(job->moving + k * job->k_kinds, &kinds);
        if (step->jumps) step->jumping[k] = gather(job->jumping + k * job->k_kinds, &kinds);
    }
}

static void find_rates(Pass *pass, Step *step) {
    const Hazards *h = &pass->job->hazards;
    vec *early = pass->scratch[0], *late = pass->scratch[1];
    EACH(i, h->stages) log_hazards(h, pass->coefficients, pass->rows[i], pass->scratch[i]);
    EACH(k, h->k_transitions) {
        if (h->stages == 1) {
            step->pieces[0].rate[k] = bounded_exp(early[k]) * step->leaving[k];
            continue;
        }
        Split split = split_step(early[k], late[k]);
        step->bend[k] = split.bend;
        EACH(i, 2) {
            step->pieces[i].rate[k] = split.rate[i] * step->leaving[k];
            step->pieces[i].lean[k] = split.lean[i];
        }
    }
    EACH(i, h->stages) {
        Factor *f = step->pieces + i;
        f->capped = cap_exits(h, f->rate, f->share);
    }
    if (!step->jumps) return;
    Factor *f = &step->ending;
    log_hazards(h, pass->coefficients, pass->rows[2], early);
    EACH(k, h->k_transitions) f->rate[k] = bounded_exp(early[k]) * step->leaving[k];
    f->capped = cap_exits(h, f->rate, f->share);
    vec per_time = bounded_exp(-pass->rows[2][h->k_columns]);
    EACH(k, h->k_transitions) f->rate[k] *= step->jumping[k] * per_time;
}

/* Take up a piece, and `expand` its series if it has one. False means that the pass must end. */
static bool begin_piece(Pass *pass, const Step *step, const Factor *f, bool expand) {
    Piece *p = pass->piece = pass->pieces + (f - step->pieces);
    set_piece(p, pass->job, f->rate, step->occupied, step->moving);
    if (!p->stiff && expand) {
        copy(p->rows, f->start, p->k_states);
        carry(p, p->rows);
    } else if (p->stiff && !p->jets) {
        idx parts = pass->job->information ? 2 + 2 * p->k_transitions : 2;
        p->jets = vectors(pass->space, 2 * parts * p->k_states * p->k_states);
    }
    return !must_stop(pass->space, 8 * p->terms * (p->k_states + p->k_transitions));
}

/* Weigh by what was seen, and rescale to sum to one. The weights keep that scale. */
static vec end_step(const ChainJob *job, Step *step, vec *state) {
    const Factor *f = &step->ending;
    idx size = job->k_states, count = step->jumps ? job->hazards.k_transitions : 0;
    copy(f->start, state, size);
    EACH(s, size) state[s] *= step->kept[s];
    state[size] = ZERO;
    EACH(k, count) state[job->target[k]] += f->start[job->hazards.source[k]] * f->rate[k];
    vec sum = ZERO, log_sum = ZERO;
    EACH(s, size + 1) sum += state[s];
    vec rescale = blend(first_lanes(step->count), 1.0 / sum, ZERO);
    EACH(s, size + 1) state[s] *= rescale;
    EACH(s, size) step->kept[s] *= rescale;
    EACH(k, count) f->rate[k] *= rescale;
    EACH(lane, step->count) log_sum[lane] = log(sum[lane]);
    return log_sum;
}

/* Return the log-likelihoods of the chains from `chain` on. */
static vec forward_pass(Pass *pass, idx chain) {
    const ChainJob *job = pass->job;
    vec loglike = ZERO, *state = pass->state;
    clear(state, job->k_states);
    EACH(lane, least(LANES, job->k_chains - chain)) state[job->start[chain + lane]][lane] = 1;
    if (job->emission.weights) {
        idx count = least(LANES, job->k_chains - chain);
        EACH(s, job->k_states + 1) state[s] = splat(1);
        find_records(&pass->opening, NULL, chain, count);
        loglike = weigh(job, &pass->opening, count, state);
    }
    EACH(j, job->k_varying) pass->coefficients[job->varying[j]] =
        load(job->own + j * job->k_chains + chain, least(LANES, job->k_chains - chain));
    for (pass->k_steps = 0; pass->k_steps < job->k_positions; pass->k_steps++) {
        Step *step = pass->steps + pass->k_steps;
        step->first = job->offsets[pass->k_steps] + chain;
        step->count = least(LANES, job->offsets[pass->k_steps + 1] - step->first);
        if (step->count <= 0) break;
        load_masks(job, step);
        load_rows(pass, step);
        find_rates(pass, step);
        vec log_scale = ZERO;
        EACH(i, job->hazards.stages) {
            const Factor *f = step->pieces + i;
            copy(f->start, state, job->k_states);
            if (!begin_piece(pass, step, f, true)) return loglike;
            Piece *p = pass->piece;
            if (p->stiff) {
                log_scale += square(p, 1, NULL, NULL, pass->space) - p->shift;
                row_times(job->k_states, f->start, p->jets, state);
            } else {
                log_scale -= p->shift;
                sum_terms(p, p->rows, state);
            }
        }
        log_scale += end_step(job, step, state);
        if (job->emission.weights)
            find_records(&step->weighing, job->emission.record, step->first, step->count);
        if (step->weighing.any) log_scale += weigh(job, &step->weighing, step->count, state);
        loglike += blend(first_lanes(step->count), log_scale, ZERO);
        if (job->log_scale) store(job->log_scale + step->first, log_scale, step->count);
        if (job->filtered) EACH(s, job->k_states + 1)
            store(job->filtered + s * job->hazards.k_steps + step->first, state[s], step->count);
    }
    return choose(loglike == loglike, loglike, splat(-INFINITY));
}

/* A factor's gradient by the true log rates. It lasts until `scratch` is next used. */
static const vec *true_gradient(Pass *pass, const Factor *f) {
    const Hazards *h = &pass->job->hazards;
    if (!f->capped) return f->gradient;
    copy(pass->scratch[0], f->gradient, h->k_transitions);
    uncap(h, f->share, pass->scratch[0], 1, pass->scratch[1]);
    return pass->scratch[0];
}

/* Add what follows from a gradient by the log hazards at one node. */
INLINE void add_scores(const Hazards *h, const vec *gradient, const vec *row, vec *restrict scores) {
    EACH(c, h->k_cells) scores[c] += gradient[h->transition[c]] * row[h->column[c]];
}

/* Two pieces' gradients are shared out between the two nodes first, as cells are many more. */
static void score_step(Pass *pass, const Step *step) {
    const Hazards *h = &pass->job->hazards;
    vec *restrict scores = pass->scores, *early = pass->by_node[0], *late = pass->by_node[1];
    if (step->jumps) add_scores(h, true_gradient(pass, &step->ending), pass->rows[2], scores);
    if (h->stages == 1) {
        add_scores(h, true_gradient(pass, step->pieces), pass->rows[0], scores);
        return;
    }
    clear(early, h->k_transitions), clear(late, h->k_transitions);
    EACH(i, 2) {
        const vec *gradient = true_gradient(pass, step->pieces + i), *lean = step->pieces[i].lean;
        EACH(k, h->k_transitions) {
            early[k] += gradient[k] * (0.5 - lean[k]);
            late[k] += gradient[k] * (0.5 + lean[k]);
        }
    }
    EACH(c, h->k_cells) {
        idx k = h->transition[c], u = h->column[c];
        scores[c] += early[k] * pass->rows[0][u] + late[k] * pass->rows[1][u];
    }
}

static void undo_ending(Pass *pass, const Step *step, vec *carried) {
    const ChainJob *job = pass->job;
    const Factor *f = &step->ending;
    copy(f->cotangent, carried, job->k_states + 1);
    EACH(s, job->k_states) carried[s] *= step->kept[s];
    carried[job->k_states] = ZERO;
    if (!step->jumps) return;
    EACH(k, job->hazards.k_transitions) {
        vec worth = f->rate[k] * f->cotangent[job->target[k]];
        carried[job->hazards.source[k]] += worth;
        f->gradient[k] = f->start[job->hazards.source[k]] * worth;
    }
}

/* Unless `scored`, only the futures are wanted. */
static void backward_pass(Pass *pass, bool scored) {
    const ChainJob *job = pass->job;
    vec *carried = pass->state;
    bool in_hand = true; /* the last step and its pieces are still loaded */
    vec *by_record = pass->scores + job->hazards.k_cells;
    clear(pass->scores, job->k_cells);
    for (idx j = pass->k_steps - 1; j >= 0; j--, in_hand = false) {
        const Step *step = pass->steps + j;
        mask goes_on = first_lanes(in_hand ? 0 : step[1].count);
        EACH(s, job->k_states + 1) carried[s] = blend(goes_on, carried[s], splat(1));
        if (job->future) EACH(s, job->k_states + 1)
            store(job->future + s * job->hazards.k_steps + step->first, carried[s], step->count);
        if (!scored && !j) return;
        if (step->weighing.any)
            undo_weighing(job, &step->weighing, carried, pass->by_predictor, by_record);
        undo_ending(pass, step, carried);
        for (idx i = job->hazards.stages - 1; i >= 0; i--) {
            Piece *p = pass->pieces + i;
            const Factor *f = step->pieces + i;
            copy(f->cotangent, carried, job->k_states);
            if (!in_hand && !begin_piece(pass, step, f, scored)) return;
            if (p->stiff) {
                square(p, 2, f->start, f->cotangent, pass->space);
                times_column(job->k_states, p->jets, f->cotangent, carried);
                by_rate(p, p->jets + job->k_states * job->k_states, f->gradient);
            } else {
                carry_back(p, f->cotangent);
                copy(carried, p->later, job->k_states);
                if (scored) pair_terms(p, p->rows, f->gradient, 1);
            }
        }
        if (!scored) continue;
        if (j < pass->k_steps - 1) load_rows(pass, step);
        score_step(pass, step);
    }
    if (pass->opening.any) undo_weighing(job, &pass->opening, carried, pass->by_predictor, by_record);
}

/* Products of the exponentials of a flow, for one profile and draw in each lane. See flows.py.
 *
 * Matrices are the top rows of the flow, and exponentials are stored less the identity.
 */

#define SCALED_NORM 0.4

/* One entry of the pattern that is not zero. */
typedef struct {
    idx place, rate;
    double value;
} Entry;

typedef struct {
    const FlowJob *job;
    Entry *entries;
    idx k_entries, k_rates; /* the last rate, that of time, is left out if it is not used */
    vec *coefficients, *row, *logs[2], *rates[2], *share;
    vec *powers[3], *one, *other, *product;
} Flow;

/* out += left right, for the top rows of matrices whose other rows are zero. */
INLINE void add_top_product(idx rows, idx columns, const vec *left, const vec *right,
                            vec *restrict out) {
    EACH(s, columns) EACH(r, rows) {
        vec sum = out[r * columns + s];
        EACH(m, rows) sum += left[r * columns + m] * right[m * columns + s];
        out[r * columns + s] = sum;
    }
}

/* out = (I + earlier)(I + later) - I */
INLINE void compose(idx rows, idx columns, const vec *earlier, const vec *later, vec *out) {
    EACH(i, rows * columns) out[i] = earlier[i] + later[i];
    add_top_product(rows, columns, earlier, later, out);
}

/* Multiply the product by the exponential of one piece. */
INLINE void cross_piece(Flow *f, idx rows, const vec *rate) {
    idx columns = f->job->k_columns, area = rows * columns;
    vec *x = f->powers[0], *x2 = f->powers[1], *x3 = f->powers[2], norm = ZERO, halvings = ZERO;
    EACH(i, area) x[i] = x2[i] = x3[i] = ZERO;
    EACH(e, f->k_entries) x[f->entries[e].place] += f->entries[e].value * rate[f->entries[e].rate];
    EACH(r, rows) norm = at_least(norm, magnitude(x[r * columns + r]));
    double most = 0;
    if (largest(norm) > SCALED_NORM) {
        vec times = choose(norm > SCALED_NORM, power_below(norm * (2 / SCALED_NORM)), splat(1));
        vec shrink = 1.0 / times;
        halvings = exponent_of(times);
        most = largest(halvings);
        EACH(i, area) x[i] *= shrink;
    }
    add_top_product(rows, columns, x, x, x2);
    add_top_product(rows, columns, x2, x, x3);
    vec *one = f->one, *other = f->other; /* nine terms in four products */
    EACH(i, area) {
        one[i] = x[i] * (1.0 / 5040) + x2[i] * (1.0 / 40320) + x3[i] * (1.0 / 362880);
        other[i] = x[i] * (1.0 / 24) + x2[i] * (1.0 / 120) + x3[i] * (1.0 / 720);
    }
    add_top_product(rows, columns, x3, one, other);
    EACH(i, area) one[i] = x[i] + x2[i] * 0.5 + x3[i] * (1.0 / 6);
    add_top_product(rows, columns, x3, other, one);
    for (double done = 0; done < most; done++) {
        compose(rows, columns, one, one, other);
        EACH(i, area) one[i] = choose(halvings > done, other[i], one[i]);
    }
    compose(rows, columns, f->product, one, other);
    f->other = f->product, f->product = other;
}

/* A lane with no step gets no rates, and so stays as it is. */
static void cross_step(Flow *f, const Places *steps, mask going) {
    const Hazards *h = &f->job->hazards;
    EACH(i, h->stages) {
        gather_row(h, i * h->k_steps, steps, f->row);
        log_hazards(h, f->coefficients, f->row, f->logs[i]);
        f->logs[i][h->k_transitions] = f->row[h->k_columns];
    }
    EACH(k, f->k_rates) {
        if (h->stages == 1) {
            f->rates[0][k] = blend(going, bounded_exp(f->logs[0][k]), ZERO);
            continue;
        }
        Split split = split_step(f->logs[0][k], f->logs[1][k]);
        EACH(i, 2) f->rates[i][k] = blend(going, split.rate[i], ZERO);
    }
    EACH(i, h->stages) {
        cap_exits(h, f->rates[i], f->share);
        BY_SIZE(f->job->k_rows, cross_piece(f, few ? few : f->job->k_rows, f->rates[i]))
    }
}

/* Follow the pairs of a profile and a draw from `first` on. */
static void follow(Flow *f, idx first, Workspace *space) {
    const FlowJob *job = f->job;
    idx area = job->k_rows * job->k_columns, pairs = job->k_profiles * job->k_draws;
    idx count = least(LANES, pairs - first), profile[LANES], draw[LANES];
    Places places;
    EACH(lane, LANES) {
        idx pair = least(first + lane, pairs - 1);
        profile[lane] = pair / job->k_draws, draw[lane] = pair % job->k_draws;
        places.at[lane] = draw[lane] * job->hazards.k_cells;
    }
    compare_places(&places);
    EACH(c, job->hazards.k_cells) f->coefficients[c] = gather(job->params + c, &places);
    clear(f->product, area);
    EACH(span, job->k_spans) {
        for (idx j = 0;; j++) {
            vec going = ZERO;
            EACH(lane, LANES) {
                const int32_t *bounds = job->bounds + profile[lane] * job->k_spans + span;
                places.at[lane] = bounds[0] + j < bounds[1] ? bounds[0] + j : -1;
                going[lane] = places.at[lane] >= 0;
            }
            if (!largest(going) || must_stop(space, 300 + 12 * area * job->k_rows)) break;
            compare_places(&places);
            cross_step(f, &places, (mask)(going > 0.0));
        }
        EACH(lane, count) {
            idx at = (profile[lane] * job->k_spans + span) * job->k_draws + draw[lane];
            EACH(i, area) job->result[i * pairs * job->k_spans + at] = f->product[i][lane];
        }
    }
}

static Status run_flows(const FlowJob *job, Stop stop) {
    Workspace space = {.stop = stop};
    const Hazards *h = &job->hazards;
    idx area = job->k_rows * job->k_columns, k_rates = h->k_transitions + 1, k_entries = 0;
    EACH(i, area * k_rates) k_entries += job->pattern[i] != 0;
    Flow f = {.job = job, .entries = allocate(&space, k_entries, sizeof(Entry))};
    f.coefficients = vectors(&space, h->k_cells), f.row = vectors(&space, h->k_columns + 1);
    EACH(i, 2) f.logs[i] = vectors(&space, k_rates), f.rates[i] = vectors(&space, k_rates);
    EACH(i, 3) f.powers[i] = vectors(&space, area);
    f.one = vectors(&space, area), f.other = vectors(&space, area);
    f.product = vectors(&space, area), f.share = vectors(&space, k_rates);
    if (space.status != DONE) return release(&space);
    f.k_rates = h->k_transitions;
    EACH(i, area * k_rates) if (job->pattern[i] != 0) {
        f.entries[f.k_entries++] = (Entry){i / k_rates, i % k_rates, job->pattern[i]};
        if (i % k_rates == h->k_transitions) f.k_rates = k_rates;
    }
    for (idx first = 0; first < job->k_profiles * job->k_draws && space.status == DONE; first += LANES)
        follow(&f, first, &space);
    return release(&space);
}

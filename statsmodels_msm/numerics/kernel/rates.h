/* From design rows to the rates of a step's pieces. quadrature.py has the mathematics. */

#define SPLIT 1.1547005383792517     /* 2 / sqrt(3) */
#define HALF_STEP 0.8660254037844386 /* sqrt(3) / 2 */
#define FASTEST 1e8
#define GENTLE 0.05

/* A node's row is its design columns, and then its log width. */
INLINE void gather_row(const Hazards *h, idx first, const Places *nodes, vec *row) {
    EACH(u, h->k_columns) row[u] = gather(h->design + u * h->k_nodes + first, nodes);
    row[h->k_columns] = gather(h->log_width + first, nodes);
}

INLINE void load_row(const Hazards *h, idx first, idx count, vec *restrict row) {
    const double *from = h->design + first;
    idx columns = h->k_columns, stride = h->k_nodes;
    if (count == LANES) EACH(u, columns) row[u] = load(from + u * stride, LANES);
    else EACH(u, columns) row[u] = load(from + u * stride, count);
    row[columns] = load(h->log_width + first, count);
}

/* A run of cells of one transition is summed in a register. */
INLINE void log_hazards(const Hazards *h, const vec *coefficients, const vec *row,
                        vec *restrict logs) {
    EACH(k, h->k_transitions) logs[k] = row[h->k_columns];
    for (idx c = 0; c < h->k_cells;) {
        idx k = h->transition[c];
        vec sum = logs[k];
        do sum += coefficients[c] * row[h->column[c]];
        while (++c < h->k_cells && h->transition[c] == k);
        logs[k] = sum;
    }
}

typedef struct {
    vec rate[2], lean[2], bend;
} Split;

INLINE Split split_step(vec early, vec late) {
    vec rise = late - early, reach = HALF_STEP * magnitude(rise), square = reach * reach;
    vec middle = (early + late) * 0.5;
    vec growth = 1.0 + square * (1.0 / 6 + square * (1.0 / 120 + square * (1.0 / 5040)));
    vec lean = reach * (1.0 / 3 - square * (1.0 / 45 - square * (2.0 / 945)));
    vec bend = 1.0 / 3 - square * (1.0 / 15 - square * (2.0 / 189));
    vec root = bounded_exp(magnitude(rise) * (-SPLIT / 2)), odds = root * root;
    if (largest(reach) >= GENTLE) {
        mask steep = (mask)(reach >= GENTLE);
        vec left = odds * root, per_reach = 1.0 / reach, per_gone = 1.0 / (1.0 - left);
        middle += blend(steep, reach, ZERO);
        growth = blend(steep, (1.0 - left) * 0.5 * per_reach, growth);
        lean = blend(steep, (1.0 + left) * per_gone - per_reach, lean);
        bend = blend(steep, per_reach * per_reach - 4.0 * left * per_gone * per_gone, bend);
    }
    lean = HALF_STEP * choose(rise < 0.0, -lean, lean);
    vec whole = bounded_exp(middle) * growth, larger = 1.0 / (1.0 + odds), smaller = larger * odds;
    vec first = choose(rise < 0.0, larger, smaller), second = choose(rise < 0.0, smaller, larger);
    return (Split){
        {whole * first, whole * second},
        {lean - SPLIT * second, lean + SPLIT * first},
        HALF_STEP * HALF_STEP * bend - SPLIT * SPLIT * first * second,
    };
}

/* Give each transition the sum of the values, `stride` apart, of all that share its source. */
static void sum_siblings(const Hazards *h, const vec *values, idx stride, vec *sums) {
    EACH(k, h->k_transitions) {
        sums[k] = ZERO;
        EACH(l, h->k_transitions) if (h->source[l] == h->source[k]) sums[k] += values[l * stride];
    }
}

/* Slow the exits of a state that is left too fast. Say whether `share` was filled in. */
INLINE bool cap_exits(const Hazards *h, vec *rate, vec *share) {
    vec all = ZERO;
    EACH(k, h->k_transitions) all += rate[k];
    if (!(largest(all) > FASTEST)) return false;
    sum_siblings(h, rate, 1, share);
    EACH(k, h->k_transitions) {
        vec exits = at_least(share[k], splat(FASTEST));
        share[k] = choose(exits > FASTEST, rate[k] / exits, ZERO);
        rate[k] *= FASTEST / exits;
    }
    return true;
}

/* Turn derivatives by the slowed log rates, `stride` apart, into ones by the true. */
static void uncap(const Hazards *h, const vec *share, vec *slopes, idx stride, vec *scratch) {
    sum_siblings(h, slopes, stride, scratch);
    EACH(k, h->k_transitions) slopes[k * stride] -= share[k] * scratch[k];
}

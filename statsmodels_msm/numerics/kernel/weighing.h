/* The factor that weighs hidden states by a record. See weighing.py. */

typedef struct {
    Places records;
    bool any;
    vec *start, *weight, *cotangent; /* by state, and one more */
} Weighing;

/* Take up `count` records: those listed, or with no list the ones from `first` on. */
static void find_records(Weighing *w, const int32_t *listed, idx first, idx count) {
    w->any = false;
    EACH(lane, LANES) {
        w->records.at[lane] = lane >= count ? -1 : listed ? listed[first + lane] : first + lane;
        w->any |= w->records.at[lane] >= 0;
    }
    compare_places(&w->records);
}

/* Weigh, and rescale to sum to one. The weights keep that scale. */
static vec weigh(const ChainJob *job, Weighing *w, idx count, vec *state) {
    const Emission *e = &job->emission;
    vec sum = ZERO, log_sum = ZERO, absent;
    EACH(lane, LANES) absent[lane] = w->records.at[lane] < 0;
    EACH(s, job->k_states + 1) {
        w->start[s] = state[s];
        w->weight[s] = gather(e->weights + s * e->k_records, &w->records) + absent;
        sum += state[s] * w->weight[s];
    }
    vec rescale = blend(first_lanes(count), 1.0 / sum, ZERO);
    EACH(s, job->k_states + 1) state[s] *= w->weight[s] *= rescale;
    EACH(lane, count) log_sum[lane] = log(sum[lane]);
    return log_sum;
}

INLINE vec entry_value(const Emission *e, const Weighing *w, idx entry) {
    return gather(e->values + entry * e->k_records, &w->records);
}

/* An entry's values, times the chance of its states given the whole chain. */
INLINE vec expected_entry(const ChainJob *job, const Weighing *w, idx entry) {
    const double *within = job->emission.within + entry * job->k_states;
    vec share = ZERO;
    EACH(s, job->k_states) if (within[s] != 0)
        share += within[s] * w->start[s] * w->weight[s] * w->cotangent[s];
    return share * entry_value(&job->emission, w, entry);
}

INLINE vec record_design(const Emission *e, const Weighing *w, idx cell) {
    return gather(e->design + e->column[cell] * e->k_records, &w->records);
}

/* Carry the cotangent back, and add to the records' scores. `gradient` is room by predictor. */
static void undo_weighing(const ChainJob *job, const Weighing *w, vec *carried, vec *gradient,
                          vec *scores) {
    const Emission *e = &job->emission;
    copy(w->cotangent, carried, job->k_states + 1);
    EACH(s, job->k_states + 1) carried[s] *= w->weight[s];
    clear(gradient, e->k_predictors);
    EACH(i, e->k_entries) if (e->second[i] < 0) gradient[e->first[i]] += expected_entry(job, w, i);
    EACH(c, e->k_cells) scores[c] += gradient[e->predictor[c]] * record_design(e, w, c);
}

static void weighing_curvature(const ChainJob *job, const Weighing *w, Curvature out) {
    const Emission *e = &job->emission;
    idx size = job->k_states, count = e->k_predictors;
    vec *slopes = out.backward; /* until they are last needed */
    clear(out.matrix, size * size), clear(out.half, count * count), clear(slopes, count * size);
    EACH(i, e->k_entries) {
        if (e->second[i] >= 0) {
            out.half[e->first[i] * count + e->second[i]] += expected_entry(job, w, i);
            continue;
        }
        vec value = entry_value(e, w, i);
        EACH(s, size) slopes[e->first[i] * size + s] += e->within[i * size + s] * value;
    }
    EACH(s, size) {
        out.matrix[s * size + s] = w->weight[s];
        EACH(j, count) {
            out.forward[j * size + s] = slopes[j * size + s] * (w->start[s] * w->weight[s]);
            vec share = 0.5 * out.forward[j * size + s] * w->cotangent[s];
            EACH(k, count) out.half[j * count + k] += share * slopes[k * size + s];
        }
        EACH(j, count) slopes[j * size + s] *= w->weight[s] * w->cotangent[s];
    }
}

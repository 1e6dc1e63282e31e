/* A row vector times exp(A) by its power series. See pieces.py and uniformisation.py. */

#define STIFF_NORM 40.0

/* The transitions between occupied states, listed by the state at one of their ends. */
typedef struct {
    idx *first, *transition, *other_end;
} Links;

/* One piece in each lane. A has `stay` on its diagonal, and `move` off it. */
typedef struct {
    idx k_states, k_transitions, terms;
    const int32_t *source;
    idx *target; /* a way out points back at its source, with a move of zero */
    Links into, out_of;
    const vec *leave;
    vec *stay, *move, shift, norm;
    bool stiff;
    double *weights;    /* 1 / n! */
    vec *rows, *later;  /* (terms, states): start A^n, and the column that follows each */
    vec *changes;       /* as `rows`, for another start or for a derivative */
    vec *jets;          /* for squaring.h, once it is needed */
} Piece;

/* Curvature of pieces.py: P, U, V, and a half of W. Transitions come first. */
typedef struct {
    vec *matrix, *forward, *backward, *half;
} Curvature;

static Links link_states(const ChainJob *job, const int32_t *own, const int32_t *other,
                         Workspace *space) {
    idx count = job->hazards.k_transitions, found = 0;
    Links links = {allocate(space, job->k_states + 1, sizeof(idx)),
                   allocate(space, count, sizeof(idx)), allocate(space, count, sizeof(idx))};
    if (space->status != DONE) return links;
    EACH(s, job->k_states) {
        EACH(k, count) if (own[k] == s && job->target[k] < job->k_states) {
            links.transition[found] = k;
            links.other_end[found++] = other[k];
        }
        links.first[s + 1] = found;
    }
    return links;
}

static Piece new_piece(const ChainJob *job, Workspace *space) {
    idx size = job->k_states, count = job->hazards.k_transitions, tape = job->k_orders * size;
    Piece p = {
        .k_states = size, .k_transitions = count, .source = job->hazards.source,
        .target = allocate(space, count, sizeof(idx)),
        .into = link_states(job, job->target, job->hazards.source, space),
        .out_of = link_states(job, job->hazards.source, job->target, space),
        .stay = vectors(space, size), .move = vectors(space, count),
        .weights = allocate(space, job->k_orders, sizeof(double)),
        .rows = vectors(space, tape), .later = vectors(space, tape), .changes = vectors(space, tape),
    };
    if (space->status != DONE) return p;
    EACH(k, count) p.target[k] = job->target[k] < size ? job->target[k] : p.source[k];
    EACH(n, job->k_orders) p.weights[n] = n ? p.weights[n - 1] / (double)n : 1;
    return p;
}

/* to = from A if the links lead into each state, and A from if they lead out of it. */
INLINE void multiply(const Piece *p, const Links *links, const vec *from, vec *restrict to) {
    idx at = 0;
    EACH(s, p->k_states) {
        vec sum = p->stay[s] * from[s];
        for (idx last = links->first[s + 1]; at < last; at++)
            sum += p->move[links->transition[at]] * from[links->other_end[at]];
        to[s] = sum;
    }
}

static void set_piece(Piece *p, const ChainJob *job, const vec *rate, const vec *occupied,
                      const vec *moving) {
    p->leave = rate;
    p->shift = p->norm = ZERO;
    clear(p->stay, p->k_states);
    EACH(k, p->k_transitions) {
        p->stay[p->source[k]] += rate[k];
        p->move[k] = rate[k] * moving[k];
    }
    EACH(s, p->k_states) p->shift = at_least(p->stay[s], p->shift);
    EACH(s, p->k_states) {
        vec sum = p->stay[s] = (p->shift - p->stay[s]) * occupied[s];
        for (idx at = p->out_of.first[s]; at < p->out_of.first[s + 1]; at++)
            sum += p->move[p->out_of.transition[at]];
        p->norm = at_least(sum, p->norm);
    }
    double norm = largest(p->norm);
    idx order = 0;
    while (order < job->k_orders && job->reach[order] < norm) order++;
    p->terms = least(order + p->k_states + (job->information ? 2 : 1), job->k_orders);
    p->stiff = norm > STIFF_NORM;
}

/* Fill in the terms of the series, from the first. */
static void carry(const Piece *p, vec *rows) {
    EACH(n, p->terms - 1) multiply(p, &p->into, rows + n * p->k_states, rows + (n + 1) * p->k_states);
}

static void sum_terms(const Piece *p, const vec *rows, vec *end) {
    EACH(s, p->k_states) {
        vec sum = ZERO;
        EACH(n, p->terms) sum += p->weights[n] * rows[n * p->k_states + s];
        end[s] = sum;
    }
}

static void carry_back(const Piece *p, const vec *cotangent) {
    idx size = p->k_states;
    EACH(s, size) p->later[(p->terms - 1) * size + s] = p->weights[p->terms - 1] * cotangent[s];
    for (idx n = p->terms - 2; n >= 0; n--) {
        multiply(p, &p->out_of, p->later + (n + 1) * size, p->later + n * size);
        EACH(s, size) p->later[n * size + s] += p->weights[n] * cotangent[s];
    }
}

/* The gradient by log rate of (the sum of these terms) times the cotangent. */
static void pair_terms(const Piece *p, const vec *rows, vec *gradient, idx stride) {
    idx size = p->k_states, last = (p->terms - 1) * size;
    EACH(k, p->k_transitions) {
        const vec *from = rows + p->source[k];
        const vec *there = p->later + size + p->target[k], *here = p->later + size + p->source[k];
        vec moved = ZERO, stayed = ZERO;
        for (idx at = 0; at < last; at += size) {
            moved += from[at] * there[at];
            stayed += from[at] * here[at];
        }
        gradient[k * stride] = p->move[k] * moved - p->leave[k] * stayed;
    }
}

/* `rows` and `later` must be filled in. The first factor of a chain needs only U and W. */
static void series_curvature(const Piece *p, bool first, Curvature out) {
    idx size = p->k_states, count = p->k_transitions;
    if (!first) EACH(s, size) {
        EACH(r, size) p->changes[r] = splat(r == s);
        carry(p, p->changes);
        sum_terms(p, p->changes, out.matrix + s * size);
        pair_terms(p, p->changes, out.backward + s, size);
    }
    EACH(k, count) {
        clear(p->changes, size);
        EACH(n, p->terms - 1) {
            vec *next = p->changes + (n + 1) * size, there = p->rows[n * size + p->source[k]];
            multiply(p, &p->into, next - size, next);
            next[p->target[k]] += there * p->move[k];
            next[p->source[k]] -= there * p->leave[k];
        }
        sum_terms(p, p->changes, out.forward + k * size);
        pair_terms(p, p->changes, out.half + k * count, 1);
    }
}

/* A row vector times exp(A) by its power series. See pieces.py and uniformisation.py. */

#define STIFF_NORM 40.0
#define ADJACENT(r, s) ((r) <= (s) + 1 && (s) <= (r) + 1)
#define MAY_MOVE(r, s) (!ladder || ADJACENT(r, s))

/* As BY_SIZE, and `code` also knows whether the piece is a `ladder`, whose A is tridiagonal. */
#define BY_SHAPE(p, code) \
    if ((p)->ladder) { const bool ladder = true; BY_SIZE((p)->k_states, code) } \
    else { const bool ladder = false; BY_SIZE((p)->k_states, code) }

/* The transitions between occupied states, listed by the state at one of their ends. */
typedef struct {
    idx *first, *transition, *other_end;
} Links;

/* One piece in each lane. A has `stay` on its diagonal, and `move` off it.
 * With few states it is used `whole`; with more, only its links are followed. */
typedef struct {
    idx k_states, k_transitions, terms;
    const int32_t *source;
    idx *target; /* a way out points back at its source, with a move of zero */
    Links into, out_of;
    const vec *leave;
    vec *stay, *move, *whole, shift, norm;
    bool stiff, ladder; /* on a ladder, every move is to a neighbouring state */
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
        .whole = vectors(space, FEW * FEW),
        .weights = allocate(space, job->k_orders, sizeof(double)),
        .rows = vectors(space, tape), .later = vectors(space, tape), .changes = vectors(space, tape),
    };
    if (space->status != DONE) return p;
    EACH(k, count) p.target[k] = job->target[k] < size ? job->target[k] : p.source[k];
    p.ladder = true;
    EACH(k, count) p.ladder &= ADJACENT(p.source[k], p.target[k]);
    EACH(n, job->k_orders) p.weights[n] = n ? p.weights[n - 1] / (double)n : 1;
    return p;
}

/* to = from A, or A from if `back`. */
INLINE void multiply(const Piece *p, idx few, bool ladder, bool back, const vec *from,
                     vec *restrict to) {
    EACH(s, few) {
        vec sum = ZERO;
        EACH(r, few) if (MAY_MOVE(r, s)) sum += p->whole[back ? s * few + r : r * few + s] * from[r];
        to[s] = sum;
    }
    if (few) return;
    const Links *links = back ? &p->out_of : &p->into;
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
    if (p->k_states <= FEW) {
        /* Two moves may be side by side. */
        EACH(k, p->k_transitions) p->whole[p->source[k] * p->k_states + p->target[k]] = (vec){0};
        EACH(k, p->k_transitions) p->whole[p->source[k] * p->k_states + p->target[k]] += p->move[k];
        EACH(s, p->k_states) p->whole[s * p->k_states + s] = p->stay[s];
    }
    double norm = largest(p->norm);
    idx order = 0;
    while (order < job->k_orders && job->reach[order] < norm) order++;
    p->terms = least(order + p->k_states + (job->information ? 2 : 1), job->k_orders);
    p->stiff = norm > STIFF_NORM;
}

/* Fill in the terms of the series from the first, which is in place. Given a transition, they
 * are instead the derivatives of `rows` by its log rate. */
INLINE void carry_sized(const Piece *p, idx few, bool ladder, vec *restrict terms, idx transition) {
    idx size = few ? few : p->k_states, count = p->terms;
    EACH(n, count - 1) {
        vec *next = terms + (n + 1) * size;
        multiply(p, few, ladder, false, next - size, next);
        if (transition < 0) continue;
        vec there = p->rows[n * size + p->source[transition]];
        next[p->target[transition]] += there * p->move[transition];
        next[p->source[transition]] -= there * p->leave[transition];
    }
}

static void carry(const Piece *p, vec *terms) { BY_SHAPE(p, carry_sized(p, few, ladder, terms, -1)) }

static void carry_change(const Piece *p, idx transition) {
    clear(p->changes, p->k_states);
    BY_SHAPE(p, carry_sized(p, few, ladder, p->changes, transition))
}

INLINE void sum_sized(const Piece *p, idx size, const vec *terms, vec *restrict end) {
    clear(end, size);
    EACH(n, p->terms) EACH(s, size) end[s] += p->weights[n] * terms[n * size + s];
}

static void sum_terms(const Piece *p, const vec *terms, vec *end) {
    BY_SIZE(p->k_states, sum_sized(p, few ? few : p->k_states, terms, end))
}

INLINE void carry_back_sized(const Piece *p, idx few, bool ladder, const vec *cotangent,
                             vec *restrict later) {
    idx size = few ? few : p->k_states, last = p->terms - 1;
    EACH(s, size) later[last * size + s] = p->weights[last] * cotangent[s];
    for (idx n = last - 1; n >= 0; n--) {
        multiply(p, few, ladder, true, later + (n + 1) * size, later + n * size);
        EACH(s, size) later[n * size + s] += p->weights[n] * cotangent[s];
    }
}

static void carry_back(const Piece *p, const vec *cotangent) {
    BY_SHAPE(p, carry_back_sized(p, few, ladder, cotangent, p->later))
}

INLINE void pair_sized(const Piece *p, idx few, bool ladder, const vec *terms, vec *gradient,
                       idx stride) {
    idx size = few ? few : p->k_states, count = p->terms - 1;
    const vec *later = p->later + size;
    vec by_matrix[FEW * FEW];
#pragma GCC unroll 4
    for (idx top = 0; top < few; top += 2) { /* two rows at a time stay in registers */
        vec sums[2][FEW];
        idx rows = least(2, few - top);
        EACH(r, rows) EACH(s, few) sums[r][s] = ZERO;
        EACH(n, count) EACH(r, rows) EACH(s, few)
            if (MAY_MOVE(top + r, s)) sums[r][s] += terms[n * few + top + r] * later[n * few + s];
        EACH(r, rows) EACH(s, few) by_matrix[(top + r) * few + s] = sums[r][s];
    }
    EACH(k, p->k_transitions) {
        idx from = p->source[k], to = p->target[k];
        vec moved = few ? by_matrix[from * few + to] : ZERO;
        vec stayed = few ? by_matrix[from * few + from] : ZERO;
        if (!few) EACH(n, count) {
            moved += terms[n * size + from] * later[n * size + to];
            stayed += terms[n * size + from] * later[n * size + from];
        }
        gradient[k * stride] = p->move[k] * moved - p->leave[k] * stayed;
    }
}

/* The gradient by log rate of (the sum of these terms) times the cotangent. */
static void pair_terms(const Piece *p, const vec *terms, vec *gradient, idx stride) {
    BY_SHAPE(p, pair_sized(p, few, ladder, terms, gradient, stride))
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
        carry_change(p, k);
        sum_terms(p, p->changes, out.forward + k * size);
        pair_terms(p, p->changes, out.half + k * count, 1);
    }
}

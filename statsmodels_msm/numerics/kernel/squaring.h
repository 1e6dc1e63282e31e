/* A row vector times exp(A) by scaling and squaring, for stiff pieces. See stiff.py.
 *
 * A jet is a list of matrices: the value; its derivative along b a; and then, for each
 * transition, the value's derivative by its log rate, and the half of the second derivative
 * in which b a comes first.
 */

#define TAYLOR_TERMS 9
#define LN2 0.6931471805599453

static void row_times(idx size, const vec *row, const vec *matrix, vec *out) {
    clear(out, size);
    EACH(r, size) EACH(s, size) out[s] += row[r] * matrix[r * size + s];
}

/* One part of a jet's square: up to three products, added up and rescaled.
 * A lane that is no longer `going` has done its squarings, and keeps what it had. */
typedef struct {
    idx count;
    const vec *left[3], *right[3], *kept;
    vec rescale;
    mask going;
} Products;

/* A few columns at a time, so that their sums stay in registers. */
INLINE void product_columns(const Products *of, idx size, idx first, idx width, vec *restrict out) {
    EACH(r, size) {
        vec sums[FEW];
        EACH(s, width) sums[s] = ZERO;
        EACH(t, of->count) EACH(m, size) EACH(s, width)
            sums[s] += of->left[t][r * size + m] * of->right[t][m * size + first + s];
        idx at = r * size + first;
        EACH(s, width) out[at + s] = blend(of->going, sums[s] * of->rescale, of->kept[at + s]);
    }
}

static void sum_products(const Products *of, idx size, vec *out) {
    for (idx first = 0; first < size; first += FEW) {
        BY_SIZE(least(size - first, FEW), product_columns(of, size, first, few, out))
    }
}

/* Square a jet by Leibniz's rule. Return the power of two that it was divided by. */
static vec square_jet(idx size, idx parts, const vec *jet, mask going, vec *out, Workspace *space) {
    idx area = size * size;
    sum_products(&(Products){1, {jet}, {jet}, jet, splat(1), going}, size, out);
    vec sum = ZERO;
    EACH(i, area) sum += out[i];
    vec rescale = blend(going, 1.0 / power_below(sum), splat(1));
    EACH(i, area) out[i] *= rescale;
    for (idx i = 1; i < parts && !must_stop(space, 3 * area * size); i++) {
        const vec *own = jet + i * area;
        Products of = {
            i > 1 && i % 2 ? 3 : 2, {jet, own, jet + area}, {own, jet, own - area}, own, rescale, going,
        };
        sum_products(&of, size, out + i * area);
    }
    return exponent_of(sum);
}

/* out = scale A from. A is sparse, so only its links are followed. */
INLINE void link_rows(const Piece *p, idx size, vec scale, const vec *from, vec *restrict out) {
    EACH(r, size) {
        vec stay = p->stay[r] * scale;
        EACH(s, size) out[r * size + s] = stay * from[r * size + s];
        for (idx at = p->out_of.first[r]; at < p->out_of.first[r + 1]; at++) {
            vec move = p->move[p->out_of.transition[at]] * scale;
            EACH(s, size) out[r * size + s] += move * from[p->out_of.other_end[at] * size + s];
        }
    }
}

/* out = I + scale (the jet of A) jet. Of A's own jet, b a has rank one, and a rate has one row. */
INLINE void horner_step(const Piece *p, idx size, idx parts, const vec *start, const vec *cotangent,
                        vec scale, const vec *jet, vec *restrict out) {
    idx area = size * size;
    EACH(i, parts) {
        vec *own = out + i * area;
        link_rows(p, size, scale, jet + i * area, own);
        if (i % 2) EACH(s, size) {
            vec sum = ZERO;
            EACH(r, size) sum += start[r] * jet[(i - 1) * area + r * size + s];
            EACH(r, size) own[r * size + s] += cotangent[r] * (sum * scale);
        } else if (i) {
            idx k = i / 2 - 1, from = p->source[k] * size, to = p->target[k] * size;
            EACH(s, size) own[from + s] += scale * (p->move[k] * jet[to + s] - p->leave[k] * jet[from + s]);
        }
    }
    EACH(s, size) out[s * size + s] += 1.0;
}

/* Leave the first parts of exp(A)'s jet in `jets`, and return the log of their scale. */
static vec square(Piece *p, idx parts, const vec *start, const vec *cotangent, Workspace *space) {
    idx size = p->k_states, length = parts * size * size;
    vec *turns[2] = {p->jets, p->jets + length};
    /* At least ten halvings, and enough to bring the norm under 1/16. */
    vec times = 32.0 * power_below(at_least(p->norm, splat(32)));
    vec halvings = choose(times == times, at_most(exponent_of(times), splat(64)), ZERO);
    idx most = (idx)largest(halvings), turn = (TAYLOR_TERMS + most) % 2; /* to end on the first */
    clear(turns[turn], length);
    EACH(s, size) turns[turn][s * size + s] = splat(1);
    for (int n = TAYLOR_TERMS; n > 0 && !must_stop(space, 4 * length); n--, turn = !turn) {
        vec scale = 1.0 / (times * (double)n);
        BY_SIZE(size, horner_step(p, few ? few : size, parts, start, cotangent, scale, turns[turn],
                                  turns[!turn]))
    }
    vec twos = ZERO; /* rescaling by powers of two rounds nothing */
    for (idx done = 0; done < most && !must_stop(space, size * size * size); done++, turn = !turn) {
        mask going = (mask)(halvings > (double)done);
        vec exponent = square_jet(size, parts, turns[turn], going, turns[!turn], space);
        twos = blend(going, 2.0 * twos + exponent, twos);
    }
    return twos * LN2;
}

static void times_column(idx size, const vec *matrix, const vec *column, vec *out) {
    clear(out, size);
    EACH(r, size) EACH(s, size) out[r] += matrix[r * size + s] * column[s];
}

/* A derivative along b a is the transposed gradient by A. */
static void by_rate(const Piece *p, const vec *along, vec *gradient) {
    EACH(k, p->k_transitions) {
        const vec *column = along + p->source[k];
        gradient[k] = p->move[k] * column[p->target[k] * p->k_states] -
                      p->leave[k] * column[p->source[k] * p->k_states];
    }
}

static void squaring_curvature(Piece *p, const vec *start, const vec *cotangent, Curvature out,
                               Workspace *space) {
    idx size = p->k_states, area = size * size, count = p->k_transitions;
    square(p, 2 + 2 * count, start, cotangent, space);
    copy(out.matrix, p->jets, area);
    EACH(k, count) {
        const vec *first = p->jets + (2 + 2 * k) * area;
        row_times(size, start, first, out.forward + k * size);
        times_column(size, first, cotangent, out.backward + k * size);
        by_rate(p, first + area, out.half + k * count);
    }
}

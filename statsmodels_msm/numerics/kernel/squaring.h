/* A row vector times exp(A) by scaling and squaring, for stiff pieces. See stiff.py.
 *
 * A jet is a list of matrices: the value; its derivative along b a; and then, for each
 * transition, the value's derivative by its log rate, and the half of the second derivative
 * in which b a comes first.
 */

#define TAYLOR_TERMS 9
#define LN2 0.6931471805599453

/* out += left right, a few columns at a time, so that their sums stay in registers. */
INLINE void add_columns(idx size, idx width, const vec *left, const vec *right, vec *restrict out) {
    EACH(r, size) {
        vec sums[FEW];
        EACH(s, width) sums[s] = out[r * size + s];
        EACH(m, size) EACH(s, width) sums[s] += left[r * size + m] * right[m * size + s];
        EACH(s, width) out[r * size + s] = sums[s];
    }
}

static void add_product(idx size, const vec *left, const vec *right, vec *out) {
    for (idx first = 0; first < size; first += FEW) {
        BY_SIZE(least(size - first, FEW), add_columns(size, few, left, right + first, out + first))
    }
}

static void multiply_jets(idx size, idx parts, const vec *left, const vec *right, vec *out,
                          Workspace *space) {
    idx area = size * size;
    clear(out, parts * area);
    EACH(i, parts) {
        if (must_stop(space, 4 * area * size)) return;
        add_product(size, left, right + i * area, out + i * area);
        if (i) add_product(size, left + i * area, right, out + i * area);
        if (i > 1 && i % 2) add_product(size, left + area, right + (i - 1) * area, out + i * area);
    }
}

/* Leave the first parts of exp(A)'s jet in `jets`, and return the log of their scale. */
static vec square(Piece *p, idx parts, const vec *start, const vec *cotangent, Workspace *space) {
    idx size = p->k_states, area = size * size, length = parts * area;
    vec *power = p->jets, *small = power + length, *product = small + length;
    /* At least ten halvings, and enough to bring the norm under 1/16. */
    vec times = 32.0 * power_below(at_least(p->norm, splat(32))), shrink = 1.0 / times;
    vec halvings = choose(times == times, at_most(exponent_of(times), splat(64)), ZERO);
    clear(power, 2 * length);
    EACH(s, size) small[s * size + s] = p->stay[s] * shrink;
    EACH(k, p->k_transitions) {
        idx row = p->source[k] * size;
        small[row + p->target[k]] += p->move[k] * shrink;
        if (parts <= 2) continue;
        small[(2 + 2 * k) * area + row + p->target[k]] += p->move[k] * shrink;
        small[(2 + 2 * k) * area + row + p->source[k]] -= p->leave[k] * shrink;
    }
    if (parts > 1) EACH(r, size) EACH(s, size)
        small[area + r * size + s] = cotangent[r] * start[s] * shrink;

    EACH(s, size) power[s * size + s] = splat(1);
    for (int n = TAYLOR_TERMS; n > 0; n--) {
        multiply_jets(size, parts, small, power, product, space);
        EACH(i, length) power[i] = product[i] * (1.0 / n);
        EACH(s, size) power[s * size + s] += 1.0;
    }
    vec twos = ZERO; /* rescaling by powers of two rounds nothing */
    for (double done = 0, most = largest(halvings); done < most; done++) {
        multiply_jets(size, parts, power, power, product, space);
        vec sum = ZERO;
        EACH(i, area) sum += product[i];
        mask going = (mask)(halvings > done);
        vec rescale = 1.0 / power_below(sum);
        EACH(i, length) power[i] = blend(going, product[i] * rescale, power[i]);
        twos = blend(going, 2.0 * twos + exponent_of(sum), twos);
    }
    return twos * LN2;
}

static void row_times(idx size, const vec *row, const vec *matrix, vec *out) {
    clear(out, size);
    EACH(r, size) EACH(s, size) out[s] += row[r] * matrix[r * size + s];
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

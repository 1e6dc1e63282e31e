/* Arithmetic on LANES doubles at once, in the vector types of GCC and Clang. */

typedef double vec __attribute__((vector_size(8 * LANES)));
typedef uint64_t bits __attribute__((vector_size(8 * LANES)));
/* Two words to a lane: with one, GCC 12 fails to compile a choice for SSE2. */
typedef int32_t mask __attribute__((vector_size(8 * LANES)));

#define INLINE static inline __attribute__((always_inline))
#define EACH(i, count) for (idx i = 0; i < (count); i++)
#define ZERO ((vec){0})

/* Loops over a few states are unrolled, and stay in registers, if their length is known.
 * In `code`, `few` is the size, or 0 if that is above FEW. */
#define FEW 7
#define BY_SIZE(size, code) \
    switch (size) { \
        case 1: { const idx few = 1; code; break; } \
        case 2: { const idx few = 2; code; break; } \
        case 3: { const idx few = 3; code; break; } \
        case 4: { const idx few = 4; code; break; } \
        case 5: { const idx few = 5; code; break; } \
        case 6: { const idx few = 6; code; break; } \
        case 7: { const idx few = 7; code; break; } \
        default: { const idx few = 0; code; } \
    }

INLINE idx least(idx a, idx b) { return a < b ? a : b; }
INLINE vec splat(double x) { return x - ZERO; }

#define choose(test, yes, no) blend((mask)(test), yes, no)
INLINE vec blend(mask test, vec yes, vec no) {
    return (vec)((test & (mask)yes) | (~test & (mask)no));
}

/* These two keep a NaN in their first argument. */
INLINE vec at_most(vec x, vec limit) { return choose(x > limit, limit, x); }
INLINE vec at_least(vec x, vec limit) { return choose(x < limit, limit, x); }
INLINE vec magnitude(vec x) { return at_least(x, -x); }

/* The largest lane, or zero. A NaN is passed over. */
INLINE double largest(vec x) {
    double found = 0;
    EACH(lane, LANES) found = x[lane] > found ? x[lane] : found;
    return found;
}

INLINE double total(vec x) {
    typedef double pair __attribute__((vector_size(16)));
    pair sum = {x[0], x[1]};
    for (int lane = 2; lane < LANES; lane += 2) sum += (pair){x[lane], x[lane + 1]};
    return sum[0] + sum[1];
}

/* Whether each lane is among the first `count`. */
INLINE mask first_lanes(idx count) {
    vec place;
    EACH(lane, LANES) place[lane] = (double)lane;
    return (mask)(place < (double)count);
}

/* Lanes from `count` on are zero when read, and are not written. */
INLINE vec load(const double *from, idx count) {
    vec x = ZERO;
    if (count == LANES) memcpy(&x, from, sizeof x);
    else EACH(lane, count) x[lane] = from[lane];
    return x;
}

INLINE void store(double *to, vec x, idx count) {
    if (count == LANES) memcpy(to, &x, sizeof x);
    else EACH(lane, count) to[lane] = x[lane];
}

INLINE void clear(vec *x, idx count) { EACH(i, count) x[i] = ZERO; }
INLINE void copy(vec *to, const vec *from, idx count) { EACH(i, count) to[i] = from[i]; }

/* One place in an array for each lane. A lane with none, marked -1, reads zero. */
typedef struct {
    idx at[LANES];
    bool alike;
} Places;

INLINE void compare_places(Places *places) {
    places->alike = places->at[0] >= 0;
    EACH(lane, LANES) places->alike &= places->at[lane] == places->at[0];
}

INLINE vec gather(const double *from, const Places *places) {
    if (places->alike) return splat(from[places->at[0]]);
    vec x;
    EACH(lane, LANES) x[lane] = places->at[lane] < 0 ? 0 : from[places->at[lane]];
    return x;
}

/* exp(min(x, 600)), to rounding; zero below exp(-708). x = n log 2 + r, with r small. */
INLINE vec bounded_exp(vec x) {
    const double rounder = 0x1.8p52;
    vec inside = at_least(at_most(x, splat(600)), splat(-708));
    vec shifted = inside * 0x1.71547652b82fep0 + rounder, n = shifted - rounder;
    vec r = inside - n * 0x1.62e42feep-1 - n * 0x1.a39ef35793c76p-33, r2 = r * r;
    vec even = 1.0 / 40320 + r2 * (1.0 / 3628800 + r2 * (1.0 / 479001600));
    vec odd = 1.0 / 362880 + r2 * (1.0 / 39916800 + r2 * (1.0 / 6227020800));
    even = 1.0 / 2 + r2 * (1.0 / 24 + r2 * (1.0 / 720 + r2 * even));
    odd = 1.0 / 6 + r2 * (1.0 / 120 + r2 * (1.0 / 5040 + r2 * odd));
    vec power = (vec)(((bits)shifted + 1023) << 52);
    return choose(x < -708.0, ZERO, (1.0 + (r + r2 * (even + r * odd))) * power);
}

/* For x of ordinary size: the power of two at or below it, and that power's exponent. */
INLINE vec power_below(vec x) { return (vec)((bits)x & 0x7ff0000000000000u); }
INLINE vec exponent_of(vec x) {
    return (vec)(((bits)x >> 52) | (bits)splat(0x1p52)) - (0x1p52 + 1023);
}

/* out[i][j] += the sum, over `depth` vectors and their lanes, of left[i] * right[j].
 * Rows are `stride` vectors apart. With `lower`, tiles above the diagonal are left out. */
#define TILE (LANES == 8 ? 4 : 3) /* as many sums as there are registers for */
static void add_products(double *out, const vec *left, idx k_left, const vec *right, idx k_right,
                         idx depth, idx stride, bool lower) {
    for (idx j = 0; j < k_right; j += TILE) {
        for (idx i = lower ? j : 0; i < k_left; i += TILE) {
            const vec *a[TILE], *b[TILE];
            vec sums[TILE][TILE];
            EACH(s, TILE) EACH(t, TILE) sums[s][t] = ZERO;
            EACH(t, TILE) {
                a[t] = left + least(i + t, k_left - 1) * stride;
                b[t] = right + least(j + t, k_right - 1) * stride;
            }
            EACH(d, depth) EACH(s, TILE) EACH(t, TILE) sums[s][t] += a[s][d] * b[t][d];
            EACH(s, TILE) EACH(t, TILE) {
                if (i + s < k_left && j + t < k_right)
                    out[(i + s) * k_right + j + t] += total(sums[s][t]);
            }
        }
    }
}

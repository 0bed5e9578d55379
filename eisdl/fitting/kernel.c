/* Levenberg-Marquardt with one fit in each SIMD lane. A lane that finishes takes the next job.
 *
 * The method is that of portable.py, which explains it. compiled.py defines P, the constants,
 * IS_EXPONENT, and the circuit's code as BEFORE_LOOP and AT_FREQUENCY.
 */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>

#if defined(__AVX512F__)
#define LANES 8
#elif defined(__AVX__)
#define LANES 4
#else
#define LANES 2
#endif

typedef double vec __attribute__((vector_size(8 * LANES)));
typedef int64_t flags __attribute__((vector_size(8 * LANES)));

#define INLINE static inline __attribute__((always_inline))
#define EACH(i, n) for (int i = 0; i < (n); i++)
#define UNROLL _Pragma("GCC unroll 12")
#define AT(i, j) ((i) * ((i) + 1) / 2 + (j)) /* the lower triangle, packed by rows */
#define TRIANGLE AT(P, 0)
#define ROUNDER 6755399441055744.0 /* adding 1.5 * 2^52 leaves the nearest integer in the low bits */

INLINE vec all(double x) { return x - (vec){0}; }
INLINE vec v_where(flags c, vec a, vec b) { return (vec)(((flags)a & c) | ((flags)b & ~c)); }
INLINE vec v_abs(vec x) { return (vec)((flags)x & INT64_MAX); }
INLINE vec v_min(vec a, vec b) { return v_where(a > b, b, a); }
INLINE vec v_max(vec a, vec b) { return v_where(a < b, b, a); }
INLINE vec v_sqrt(vec x) { EACH(l, LANES) x[l] = sqrt(x[l]); return x; }
static vec v_log(vec x) { EACH(l, LANES) x[l] = log(x[l]); return x; }
static vec v_atan(vec x) { EACH(l, LANES) x[l] = atan(x[l]); return x; }

/* e^r - 1 for |r| <= ln(2) / 2, from its Taylor series. */
INLINE vec small_expm1(vec r) {
    vec r2 = r * r, r4 = r2 * r2;
    vec low = (1.0 / 2 + r * (1.0 / 6)) + r2 * (1.0 / 24 + r * (1.0 / 120));
    vec middle = (1.0 / 720 + r * (1.0 / 5040)) + r2 * (1.0 / 40320 + r * (1.0 / 362880));
    vec high = (1.0 / 3628800 + r * (1.0 / 39916800)) + r2 * (1.0 / 479001600);
    return r + r2 * (low + r4 * (middle + r4 * high));
}

INLINE vec v_exp(vec x) {
    x = v_max(v_min(x, all(700)), all(-700));
    vec shifted = x * 1.4426950408889634 + ROUNDER, n = shifted - ROUNDER;
    vec r = x - n * 0.6931471803691238 - n * 1.9082149292705877e-10;
    return (1 + small_expm1(r)) * (vec)((((flags)shifted + 1023) & 2047) << 52);
}

INLINE vec v_tanh(vec x) {
    vec y = v_max(-2 * v_abs(x), all(-80));
    vec e = v_where(y > -0.34, small_expm1(y), v_exp(y) - 1), size = -e / (2 + e);
    return v_where(x < 0, -size, size);
}

/* sin(x + turns * pi / 2), reduced to |r| <= pi / 4. */
INLINE vec turned_sin(vec x, int turns) {
    x = v_max(v_min(x, all(1e9)), all(-1e9));
    vec shifted = x * 0.6366197723675814 + ROUNDER, n = shifted - ROUNDER;
    vec r = x - n * 1.5707963267341256 - n * 6.077100506506192e-11, r2 = r * r;
    vec s = all(1), c = all(1);
    UNROLL for (int k = 14; k > 0; k -= 2) {
        s = 1 - s * r2 * (1.0 / (k * (k + 1)));
        c = 1 - c * r2 * (1.0 / (k * (k - 1)));
    }
    flags quadrant = (flags)shifted + turns;
    vec y = v_where((quadrant & 1) == 0, r * s, c);
    return v_where((quadrant & 2) == 0, y, -y);
}
INLINE vec v_sin(vec x) { return turned_sin(x, 0); }
INLINE vec v_cos(vec x) { return turned_sin(x, 1); }

typedef struct { vec omega, log_omega, real, imag, weight; } Point;
typedef struct { vec x[P], cost, gradient[P], curvature[TRIANGLE]; } State;

/* The cost, J'r and J'J at state->x. Kept out of line so that sums stay in registers. */
static __attribute__((noinline)) void linearise(const Point *points, int count, State *state) {
    vec p[P], cost = all(0), gradient[P] = {0}, curvature[TRIANGLE] = {0};
    UNROLL EACH(i, P) p[i] = IS_EXPONENT[i] ? state->x[i] : v_exp(state->x[i]);
    BEFORE_LOOP
    EACH(f, count) {
        vec omega = points[f].omega, log_omega = points[f].log_omega, weight = points[f].weight;
        vec re[P + 1], im[P + 1]; /* Z, then its derivatives */
        AT_FREQUENCY
        re[0] -= points[f].real, im[0] -= points[f].imag;
        UNROLL EACH(i, P + 1) re[i] *= weight, im[i] *= weight;
        cost = cost + re[0] * re[0] + im[0] * im[0];
        UNROLL EACH(i, P) {
            gradient[i] = gradient[i] + re[i + 1] * re[0] + im[i + 1] * im[0];
            UNROLL EACH(j, i + 1) curvature[AT(i, j)] =
                curvature[AT(i, j)] + re[i + 1] * re[j + 1] + im[i + 1] * im[j + 1];
        }
    }
    state->cost = cost;
    EACH(i, P) state->gradient[i] = gradient[i];
    EACH(i, TRIANGLE) state->curvature[i] = curvature[i];
}

/* Writes the next trial point, and returns the decrease that the unclipped step promises. */
static __attribute__((noinline)) vec propose(
    const State *best, vec damping, const vec *lower, const vec *upper, vec *trial
) {
    vec l[TRIANGLE], inverse[P], step[P], added[P], promise = all(0);
    UNROLL EACH(i, P) {
        vec g = best->gradient[i], row[P];
        flags held = ((best->x[i] <= lower[i]) & (g >= 0)) | ((best->x[i] >= upper[i]) & (g <= 0));
        added[i] = damping * best->cost + v_abs(g) * BRAKE + best->curvature[AT(i, i)] * RIDGE;
        vec pivot = best->curvature[AT(i, i)] + added[i];
        step[i] = -g;
        UNROLL EACH(j, i) {
            row[j] = best->curvature[AT(i, j)];
            UNROLL EACH(k, j) row[j] -= row[k] * l[AT(j, k)];
            l[AT(i, j)] = row[j] * inverse[j];
            pivot -= row[j] * l[AT(i, j)];
            step[i] -= l[AT(i, j)] * step[j];
        }
        inverse[i] = v_where(held, all(0), 1 / pivot);
    }
    UNROLL for (int i = P - 1; i >= 0; i--) {
        step[i] *= inverse[i];
        UNROLL for (int j = i + 1; j < P; j++) step[i] -= l[AT(j, i)] * step[j];
        promise += step[i] * (added[i] * step[i] - best->gradient[i]);
        double reach = IS_EXPONENT[i] ? EXPONENT_REACH : LOG_REACH;
        vec moved = best->x[i] + v_max(v_min(step[i], all(reach)), all(-reach));
        trial[i] = v_max(v_min(moved, upper[i]), lower[i]);
    }
    return promise;
}

int solve(
    int64_t jobs, int64_t width, int64_t grid_stride, int64_t max_steps, double tolerance,
    double first_damping, const int64_t *rows, const double *starts, const double *omega,
    const double *log_omega, const double *z, const double *weight, const double *lower_of,
    const double *upper_of, double *x, double *cost, double *curvature, uint8_t *settled
) {
    Point *points;
    if (posix_memalign((void **)&points, sizeof(vec), width * sizeof(Point))) return 1;
    EACH(f, width) points[f] = (Point){all(1), all(0), all(0), all(0), all(0)};
    State best = {0}, trial = {0};
    vec lower[P] = {0}, upper[P] = {0}, damping = all(1), promise = all(1), steps = all(0);
    int64_t job[LANES], row[LANES], next = 0;
    flags done = steps == 0, still = done;
    int active = 0;
    EACH(l, LANES) job[l] = row[l] = -1;
    for (;;) {
        EACH(l, LANES) {
            if (!done[l]) continue;
            if (job[l] >= 0) {
                int64_t n = job[l];
                EACH(i, P) x[n * P + i] = best.x[i][l];
                EACH(i, P) EACH(j, i + 1) curvature[(n * P + i) * P + j] =
                    curvature[(n * P + j) * P + i] = best.curvature[AT(i, j)][l];
                cost[n] = best.cost[l], settled[n] = still[l] != 0;
                job[l] = -1, active--;
            }
            if (next == jobs) continue;
            int64_t n = job[l] = next++, r = rows[n];
            active++;
            if (row[l] < 0 || (grid_stride && row[l] != r)) EACH(f, width) {
                points[f].omega[l] = omega[r * grid_stride + f];
                points[f].log_omega[l] = log_omega[r * grid_stride + f];
            }
            if (row[l] != r) EACH(f, width) {
                points[f].real[l] = z[2 * (r * width + f)];
                points[f].imag[l] = z[2 * (r * width + f) + 1];
                points[f].weight[l] = weight[r * width + f];
            }
            EACH(i, P) {
                lower[i][l] = lower_of[r * P + i], upper[i][l] = upper_of[r * P + i];
                trial.x[i][l] = starts[n * P + i];
            }
            row[l] = r, damping[l] = first_damping, steps[l] = 0;
        }
        if (!active) break;

        linearise(points, width, &trial);
        flags first = steps == 0, better = first | (trial.cost < best.cost);
        vec gain = (best.cost - trial.cost) / promise;
        vec factor = v_where(gain > 0.75, all(EASE), v_where(gain > 0.25, all(1), all(2)));
        damping *= v_where(first, all(1), v_where(better, factor, all(TIGHTEN)));
        damping = v_max(damping, all(MIN_DAMPING));
        EACH(i, (int)(sizeof(State) / sizeof(vec)))
            ((vec *)&best)[i] = v_where(better, ((vec *)&trial)[i], ((vec *)&best)[i]);
        promise = propose(&best, damping, lower, upper, trial.x);
        still = (promise <= tolerance * best.cost) | (best.cost < EXACT_COST);
        flags broken = ~(best.cost < INFINITY) | (promise != promise);
        still &= best.cost < INFINITY;
        done = still | broken | (steps >= (double)max_steps);
        steps += 1;
    }
    free(points);
    return 0;
}

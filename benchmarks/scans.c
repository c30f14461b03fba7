/* The reference orbits of scans.py, which defines N and IS_FLOW, and appends the function f.
   A flow is integrated by Gragg-Bulirsch-Stoer extrapolation of order 14, with steps that are halved as needed.
   The tangent vector is a tiny imaginary part of the point (complex-step differentiation). */

#include <complex.h>
#include <math.h>
#include <string.h>

#define LEVELS 7
#define TINY 1e-100
#define pi M_PI

typedef double complex number;
static inline void f(const number *point, number *result);

static inline number sine(number z) { return CMPLX(sin(creal(z)), cos(creal(z)) * cimag(z)); }
static inline number cosine(number z) { return CMPLX(cos(creal(z)), -sin(creal(z)) * cimag(z)); }
static inline number root(number z) { return CMPLX(sqrt(creal(z)), cimag(z) / (2 * sqrt(creal(z)))); }

/* Advance a point by one iterate, or by the time h. Return 0 if no step is short enough. */
static int advance(number *y, double h, int depth) {
    number table[LEVELS][N], first[N];
    double error = 0;
    f(y, first);
    if (!IS_FLOW) {
        memcpy(y, first, sizeof first);
        return 1;
    }
    for (int k = 0; k < LEVELS; k++) {
        double part = h / (2 * k + 2);
        number before[N], now[N], point[N], slope[N];
        for (int i = 0; i < N; i++) before[i] = 0, now[i] = part * first[i];
        for (int j = 1; j < 2 * k + 2; j++) {
            for (int i = 0; i < N; i++) point[i] = y[i] + now[i];
            f(point, slope);
            for (int i = 0; i < N; i++) {
                number next = before[i] + 2 * part * slope[i];
                before[i] = now[i];
                now[i] = next;
            }
        }
        memcpy(table[k], now, sizeof now);
        for (int j = k - 1; j >= 0; j--) {
            double ratio = (k + 1.0) / (j + 1), factor = 1 / (ratio * ratio - 1);
            for (int i = 0; i < N; i++) table[j][i] = table[j + 1][i] + (table[j + 1][i] - table[j][i]) * factor;
        }
    }
    for (int i = 0; i < N; i++) error += fabs(creal(table[0][i] - table[1][i]));
    if (!(error < 1e-13)) return depth < 40 && advance(y, h / 2, depth + 1) && advance(y, h / 2, depth + 1);
    for (int i = 0; i < N; i++) y[i] += table[0][i];
    return 1;
}

/* Store the first points (stored, N) and increments of an orbit, and return the logarithm of its tangent's growth.
   The result is NaN if the orbit escapes or cannot be followed. A chaotic orbit ends once the result exceeds `enough`. */
double orbit(const double *start, const double *periods, const double *direction, double h, long steps, long stored,
             double enough, double *points, double *moves) {
    number y[N], old[N];
    double square = 0, limit = TINY * TINY * exp(2 * enough);
    for (int i = 0; i < N; i++) y[i] = CMPLX(start[i], TINY * direction[i]);
    for (long step = 0; step < steps && square < limit; step++) {
        memcpy(old, y, sizeof old);
        if (!advance(y, h, 0)) return NAN;
        square = 0;
        for (int i = 0; i < N; i++) {
            if (!(fabs(creal(y[i])) < 1e6)) return NAN;
            if (step < stored) points[step * N + i] = creal(old[i]), moves[step * N + i] = creal(y[i] - old[i]);
            if (periods[i]) y[i] -= periods[i] * rint(creal(y[i]) / periods[i]);
            square += cimag(y[i]) * cimag(y[i]);
        }
    }
    return log(sqrt(square) / TINY);
}

#define sin sine
#define cos cosine
#define sqrt root

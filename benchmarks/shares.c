/* The reference orbits of shares.py: weighted mean increments of the standard volume-preserving map and the ABC map. */

#include <math.h>

#define TAU (2 * M_PI)
#define GROUP 32

static inline double sine(double turns) { return sin(TAU * (turns - rint(turns))); }

/* Advance GROUP points (3, GROUP) by `steps` iterates, and add their increments under `weights` to `means` (3, GROUP).
   `other` is delta for the standard map, and A for the ABC map with B = 2 eps and C = eps. */
void average(int is_abc, double eps, double other, long steps, const double *weights, double *restrict point,
             double *restrict means) {
    double *x = point, *y = point + GROUP, *z = point + 2 * GROUP, dx[GROUP], dy[GROUP], dz[GROUP];
    for (long step = 0; step < steps; step++) {
        if (is_abc)
            for (int i = 0; i < GROUP; i++) {
                dx[i] = (other * sine(z[i]) + eps * sine(y[i] + 0.25)) / TAU;
                dy[i] = (2 * eps * sine(x[i] + dx[i]) + other * sine(z[i] + 0.25)) / TAU;
                dz[i] = (eps * sine(y[i] + dy[i]) + 2 * eps * sine(x[i] + dx[i] + 0.25)) / TAU;
            }
        else
            for (int i = 0; i < GROUP; i++) {
                dz[i] = -eps * (sine(x[i]) + sine(y[i]) + sine(x[i] - y[i]));
                dx[i] = z[i] + dz[i] + (sqrt(5) - 1) / 2;
                dy[i] = 2 * (z[i] + dz[i]) * (z[i] + dz[i]) - other;
            }
        for (int i = 0; i < GROUP; i++) {
            x[i] += dx[i], y[i] += dy[i], z[i] += dz[i];
            x[i] -= rint(x[i]), y[i] -= rint(y[i]);
            if (is_abc) z[i] -= rint(z[i]);
            means[i] += weights[step] * dx[i];
            means[GROUP + i] += weights[step] * dy[i];
            means[2 * GROUP + i] += weights[step] * dz[i];
        }
    }
}

/* The Biot-Savart sum over elements of curves, as plain C that the compiler vectorises. */
#include <math.h>

/* The sources are six rows: the position, and the current times the length. The points and the fields are three rows. */
void biot_savart(long count, const double *restrict s, long points, const double *restrict p, double *restrict b) {
    for (long i = 0; i < points; i++) {
        double bx = 0, by = 0, bz = 0;
        for (long j = 0; j < count; j++) {
            double x = p[i] - s[j], y = p[points + i] - s[count + j], z = p[2 * points + i] - s[2 * count + j];
            double square = x * x + y * y + z * z, factor = 1e-7 / (square * sqrt(square));
            bx += (s[4 * count + j] * z - s[5 * count + j] * y) * factor;
            by += (s[5 * count + j] * x - s[3 * count + j] * z) * factor;
            bz += (s[3 * count + j] * y - s[4 * count + j] * x) * factor;
        }
        b[i] = bx, b[points + i] = by, b[2 * points + i] = bz;
    }
}

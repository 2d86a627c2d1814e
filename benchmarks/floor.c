/* The floor: the Hüsler–Reiss pairwise log-likelihood and its gradient in each pair's lam, in one
 * vectorised pass that keeps everything in registers. For benchmarks only.
 *
 * x and a = log x are [d][n]. top and bottom are the Mills ratio's polynomials. */
#include <math.h>

static inline double mills(double x, const double *top, const double *bottom) {
    double p = top[0], q = bottom[0];
#pragma GCC unroll 9
    for (int k = 1; k < 10; k++) {
        p = p * x + top[k];
        q = q * x + bottom[k];
    }
    return p / (q * x + bottom[10]);
}

double pairwise(long pairs, long n, const long *index, const double *lam, const double *x,
                const double *a, const double *top, const double *bottom, double *gradient) {
    const double c = 0.3989422804014327;
    double total = 0;
#pragma omp parallel for reduction(+ : total)
    for (long p = 0; p < pairs; p++) {
        const long i = index[2 * p] * n, j = index[2 * p + 1] * n;
        const double half = lam[p] / 2, inverse = 1 / lam[p];
        double value = 0, slope = 0;
#pragma omp simd reduction(+ : value, slope)
        for (long r = 0; r < n; r++) {
            double x_low = fmin(x[i + r], x[j + r]), x_high = fmax(x[i + r], x[j + r]);
            double a_low = fmin(a[i + r], a[j + r]), a_high = fmax(a[i + r], a[j + r]);
            double gap = (a_high - a_low) * inverse, w_low = half - gap, w_high = half + gap;
            double exponent = -0.5 * w_low * w_low, phi = c * exp(fmax(exponent, -700));
            double ratio = mills(fabs(w_low), top, bottom), flow = x_low * phi;
            double tail = w_low < 0, body = 1 - tail;
            double low = body * x_low + (tail - body) * flow * ratio;
            double high = x_high - flow * mills(w_high, top, bottom);
            double density_part = tail * c + body * phi, mixed = density_part * inverse;
            double cdf_part = body + (tail - body) * density_part * ratio;
            double density = cdf_part * high + mixed;
            value += log(density) + tail * exponent - low - high + 2 * a_low + a_high;
            slope += (density_part * high * w_high + flow * cdf_part * w_low -
                      mixed * (1 + w_low * w_high)) * inverse / density - flow;
        }
        total += value;
        gradient[p] = slope;
    }
    return total;
}

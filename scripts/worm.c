/* Worm Monte Carlo for the O(2) model with a chemical potential, and for the Ising model.
 *
 *     cc -O2 scripts/worm.c -lm -o worm && ./worm o2|ising BETA MU UPDATES SIDE...
 *
 * It prints the energy and the density per site, each with its standard error from 32 bins. The
 * last side is time. It owes nothing to the library, and is there to check it.
 */
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum { REACH = 40, BINS = 32 };

static uint64_t seed = 88172645463325252u;

static double uniform(void) { /* splitmix64 */
    uint64_t z = seed += 0x9e3779b97f4a7c15u;
    z = (z ^ z >> 30) * 0xbf58476d1ce4e5b9u;
    z = (z ^ z >> 27) * 0x94d049bb133111ebu;
    return ((z ^ z >> 31) >> 11) * 0x1p-53;
}

static double bessel(int n, double x) {
    n = abs(n);
    double term = exp(n * log(x / 2) - lgamma(n + 1)), sum = 0;
    for (int k = 1; k < 100; k++) sum += term, term *= x * x / (4.0 * k * (k + n));
    return sum;
}

int main(int count, char **words) {
    int dim = count - 5, volume = 1, sides[4], strides[4];
    if (dim < 2 || dim > 4) return fputs("usage: worm o2|ising BETA MU UPDATES SIDE...\n", stderr), 2;
    int is_ising = !strcmp(*++words, "ising"); /* then only the parity of a current counts */
    double beta = atof(words[1]), mu = atof(words[2]), updates = atof(words[3]);
    for (int nu = 0; nu < dim; nu++) strides[nu] = volume, volume *= sides[nu] = atoi(words[4 + nu]);

    double weights[2 * REACH + 1], slopes[2 * REACH + 1]; /* I_n, and its logarithmic derivative */
    for (int n = -REACH; n <= REACH; n++) {
        weights[n + REACH] = abs(n) < REACH ? bessel(n, beta) : 0;
        slopes[n + REACH] = (bessel(n - 1, beta) + bessel(n + 1, beta)) / (2 * bessel(n, beta));
        if (is_ising) {
            weights[n + REACH] = n % 2 ? tanh(beta) : 1;
            slopes[n + REACH] = n % 2 ? 1 / tanh(beta) : tanh(beta);
        }
    }
    int *neighbours = malloc(sizeof(int) * 2 * dim * volume);
    for (int x = 0; x < volume; x++)
        for (int nu = 0; nu < dim; nu++) {
            int place = x / strides[nu] % sides[nu], base = x - place * strides[nu];
            neighbours[2 * (dim * x + nu)] = base + (place + 1) % sides[nu] * strides[nu];
            neighbours[2 * (dim * x + nu) + 1] = base + (place + sides[nu] - 1) % sides[nu] * strides[nu];
        }
    signed char *currents = calloc(dim, volume);
    double tilts[2] = {exp(mu), exp(-mu)}, now[2] = {dim * volume * slopes[REACH], 0};
    double means[2] = {0}, squares[2] = {0};

    for (int bin = -BINS / 8; bin < BINS; bin++) { /* the first few thermalise */
        double sums[2] = {0}, worms = 0;
        for (double done = 0; done < updates / BINS; worms++) {
            int tail = uniform() * volume, head = tail;
            do {
                int way = uniform() * 2 * dim, nu = way / 2, step = way % 2 ? -1 : 1;
                int next = neighbours[2 * dim * head + way];
                signed char *current = currents + dim * (step > 0 ? head : next) + nu;
                int old = *current + REACH, is_time = nu == dim - 1 && !is_ising;
                if (is_ising) step = *current ? -1 : 1;
                if (uniform() * weights[old] < weights[old + step] * (is_time ? tilts[way % 2] : 1)) {
                    now[0] += slopes[old + step] - slopes[old], now[1] += is_time * step;
                    *current += step, head = next;
                }
                done++;
            } while (head != tail);
            sums[0] -= now[0], sums[1] += now[1];
        }
        for (int k = 0; k < 2 && bin >= 0; k++) {
            double value = sums[k] / worms / volume;
            means[k] += value / BINS, squares[k] += value * value / BINS;
        }
    }
    for (int k = 0; k < 2; k++)
        printf("%.6f,%.6f%c", means[k], sqrt(fmax(squares[k] - means[k] * means[k], 0) / (BINS - 1)), ",\n"[k]);
    return 0;
}

/* Worm Monte Carlo for complex phi^4 with a chemical potential.
 *
 *     cc -O2 scripts/worm_phi4.c -lm -o worm_phi4 && ./worm_phi4 ETA LAM MU UPDATES SIDE...
 *
 * It prints <|phi|^2> and the density per site, each with its standard error from 32 bins. The last
 * side is time. It owes nothing to the library, and is there to check it.
 *
 * Expanding the weight of a link gives n hops along it and m against it, with the weight
 * exp(mu (n - m)) / (n! m!) in time. A site on which s hops begin or end weighs the integral of
 * r^(s + 1) exp(-eta r^2 - lam r^4). Each end of an open worm counts as one more of them.
 */
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

enum { MOST_HOPS = 400, BINS = 32, NODES = 20000 };

static uint64_t seed = 88172645463325252u;
static double moments[MOST_HOPS], square; /* the sum of |phi|^2 over the sites */
static int *ends;                         /* how many hops begin or end on each site */

static double uniform(void) { /* splitmix64 */
    uint64_t z = seed += 0x9e3779b97f4a7c15u;
    z = (z ^ z >> 30) * 0xbf58476d1ce4e5b9u;
    z = (z ^ z >> 27) * 0x94d049bb133111ebu;
    return ((z ^ z >> 31) >> 11) * 0x1p-53;
}

static void add_ends(int site, int change) {
    square -= moments[ends[site] + 2] / moments[ends[site]];
    ends[site] += change;
    square += moments[ends[site] + 2] / moments[ends[site]];
}

static double pair_weight(int here, int there, int change, int head, int tail) {
    int is_open = head != tail;
    return moments[ends[here] + change + is_open * (here == head || here == tail)] *
           moments[ends[there] + change + is_open * (there == head || there == tail)];
}

int main(int count, char **words) {
    int dim = count - 5, volume = 1, sides[4], strides[4];
    if (dim < 2 || dim > 4) return fputs("usage: worm_phi4 ETA LAM MU UPDATES SIDE...\n", stderr), 2;
    double eta = atof(words[1]), lam = atof(words[2]), mu = atof(words[3]), updates = atof(words[4]);
    for (int nu = 0; nu < dim; nu++) strides[nu] = volume, volume *= sides[nu] = atoi(words[5 + nu]);

    for (int node = 0; node < NODES; node++) { /* the midpoint rule, up to r = 8 */
        double r = 8 * (node + 0.5) / NODES, exponent = -eta * r * r - lam * r * r * r * r;
        for (int s = 0; s < MOST_HOPS; s++) moments[s] += exp((s + 1) * log(r) + exponent);
    }
    ends = calloc(volume, sizeof *ends);
    int *hops = calloc(2 * dim * volume, sizeof *hops); /* from each site, in each way */
    square = volume * moments[2] / moments[0];

    int head = 0, tail = 0;
    double current = 0, sums[2] = {0}, squares[2] = {0}, fugacity[2] = {exp(mu), exp(-mu)};
    for (int bin = -BINS / 4; bin < BINS; bin++) { /* the first ones thermalise */
        double closed = 0, totals[2] = {0};
        for (long update = 0; update < updates / BINS; update++) {
            if (head == tail) {
                closed++, totals[0] += square, totals[1] += current;
                head = tail = uniform() * volume;
            }
            /* The head either adds a hop that follows it, or removes one that points at it. */
            int draw = uniform() * 4 * dim, change = draw & 1 ? 1 : -1, way = draw / 2;
            int nu = way / 2, is_back = way & 1, at = head / strides[nu] % sides[nu];
            int next = head + ((at + (is_back ? sides[nu] - 1 : 1)) % sides[nu] - at) * strides[nu];
            int *hop = change > 0 ? &hops[2 * dim * head + way] : &hops[2 * dim * next + (way ^ 1)];
            if (*hop + change < 0) continue;
            double ratio = change > 0 ? 1.0 / (*hop + 1) : *hop;
            ratio *= nu == dim - 1 ? fugacity[is_back] : 1;
            ratio *= pair_weight(head, next, change, next, tail);
            if (uniform() * pair_weight(head, next, 0, head, tail) >= ratio) continue;
            *hop += change, current += nu == dim - 1 ? 1 - 2 * is_back : 0;
            add_ends(head, change), add_ends(next, change), head = next;
        }
        for (int k = 0; k < 2 && bin >= 0; k++) {
            double mean = totals[k] / closed / volume;
            sums[k] += mean / BINS, squares[k] += mean * mean / BINS;
        }
    }
    for (int k = 0; k < 2; k++)
        printf("%.6f %.6f ", sums[k], sqrt(fmax(squares[k] - sums[k] * sums[k], 0) / (BINS - 1)));
    return puts(""), 0;
}

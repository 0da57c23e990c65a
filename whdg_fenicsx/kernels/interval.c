/* Moments of the exponential of a polynomial on [0, 1], however steep it is.
 *
 * Each half of the interval is a power series in the distance from its own end, so a layer at an
 * end is not lost in round-off. Halves are bisected until a Gauss rule resolves them, the higher
 * part first, so that what is negligible is known to be. */
#include "lanes.h"

enum { RESOLVED = 8, NEGLIGIBLE = 45 };

typedef struct {
  const PlainRule *rule;
  int terms, size;
  const double *series; /* [end][term] */
  double top, *moments; /* [end][power], of exp(exponent - top) */
} Integral;

typedef struct {
  int end;
  double start, width;
} Panel;

static double exponent_at(const Integral *s, Panel p, double x) {
  const double t = p.start + p.width * x, *series = s->series + p.end * s->terms;
  double sum = 0;
  for (int j = s->terms - 1; j >= 0; j--) sum = sum * t + series[j];
  return sum;
}

static void find_range(const Integral *s, Panel p, double *low, double *high) {
  const int steps = s->terms > 2 ? 2 * s->terms : 1;
  *low = *high = exponent_at(s, p, 0);
  FOR(i, steps) {
    const double value = exponent_at(s, p, (i + 1.0) / steps);
    *low = MIN(*low, value), *high = MAX(*high, value);
  }
}

static void add_panel(Integral *s, Panel p) {
  FOR(q, s->rule->size) {
    const double x = s->rule->points[q], value = exponent_at(s, p, x);
    if (value > s->top) {
      const double factor = exp(s->top - value);
      FOR(j, 2 * s->size) s->moments[j] *= factor;
      s->top = value;
    }
    double term = p.width * s->rule->weights[q] * exp(value - s->top);
    FOR(j, s->size) s->moments[p.end * s->size + j] += term, term *= p.start + p.width * x;
  }
}

static void add_pair(Integral *s, Panel first, Panel second) {
  const Panel panels[2] = {first, second};
  double low[2], high[2];
  FOR(i, 2) find_range(s, panels[i], low + i, high + i);
  FOR(turn, 2) {
    const int i = turn ^ (high[1] > high[0]);
    const Panel p = panels[i];
    const double range = high[i] - low[i], half = p.width / 2;
    if (high[i] + range / 8 < s->top - NEGLIGIBLE) continue;
    if (range > RESOLVED && half > 1e-8 * p.start + 1e-300)
      add_pair(s, (Panel){p.end, p.start, half}, (Panel){p.end, p.start + half, half});
    else
      add_panel(s, p);
  }
}

/* The higher end of each exponent must be 0. Its moments are divided by exp(top[cell]). */
void exponential_moments(int count, int terms, const double *series, const PlainRule *rule,
                         int size, double *moments, double *top) {
  memset(moments, 0, sizeof(double) * count * 2 * size);
  for (size_t cell = 0; cell < (size_t)count; cell++) {
    Integral s = {rule, terms, size, series + cell * 2 * terms, 0, moments + cell * 2 * size};
    const int peak = s.series[terms] > s.series[0];
    const double slope = terms == 2 ? -s.series[peak * terms + 1] : 0;
    if (slope > NEGLIGIBLE + 3 * size) {
      double *powers = s.moments + peak * size; /* of a layer that ends within the cell */
      FOR(j, size) powers[j] = (j ? j * powers[j - 1] : 1) / slope;
    } else
      add_pair(&s, (Panel){0, 0, 0.5}, (Panel){1, 0, 0.5});
    top[cell] = s.top;
  }
}

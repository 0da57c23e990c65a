/* The projections of the rest profile E in 2D and 3D; see profile.py. */
#include "grids.h"

static inline Lanes greater(Lanes a, Lanes b) {
  const Mask first = a > b;
  return (Lanes)(((Mask)a & first) | ((Mask)b & ~first));
}

static Lanes greatest(const Lanes *values, int size, double sign) {
  Lanes most = sign * values[0];
  FOR(q, size) most = greater(most, sign * values[q]);
  return most;
}

/* Overwrite x with the solution, for a positive definite matrix. */
static void solve_in_place(Lanes *matrix, Lanes *x, int n) {
  FOR(k, n) {
    const Lanes *row = matrix + k * n, reciprocal = matrix[k * n + k] = 1 / row[k];
    for (int i = k + 1; i < n; i++) {
      const Lanes multiplier = row[i] * reciprocal;
      for (int j = i; j < n; j++) matrix[i * n + j] -= multiplier * row[j];
      x[i] -= multiplier * x[k];
    }
  }
  for (int k = n - 1; k >= 0; k--) {
    for (int j = k + 1; j < n; j++) x[k] -= matrix[k * n + j] * x[j];
    x[k] *= matrix[k * n + k];
  }
}

/* `Rest.trace_weights` times the rule's. */
static void weigh_trace(const Grid *side, const Lanes *exponent, double limit, Lanes *weights) {
  const Lanes least = -greatest(exponent, side->size, -1);
  const Lanes steepness = greater((greatest(exponent, side->size, 1) - least) / limit, splat(1));
  const Lanes share = 1 / (steepness * steepness);
  FOR(q, side->size) weights[q] = side->weights[q] * exponential_of(share * (least - exponent[q]));
}

int project_profile(const ProfileRules *rules, const Field *exponent, const Field *girth,
                    double limit, int count, const int *cells, double *density, double *traces) {
  const Grid *cell = &rules->cell;
  const int inner = cell->size, outer = rules->sides[0].size, facets = rules->facets;
  const int nu = rules->moments.size, nt = rules->trace_moments.size;
  const int size = MAX(exponent->size, girth->size);
  size_t room = MAX(room_for_samples(cell, size), room_for_sums(&rules->moments, inner));
  room = MAX(room, room_for_sums(&rules->trace_masses, outer));
  FOR(f, facets) room = MAX(room, room_for_samples(rules->sides + f, size));
  Arena arena = {0};
  Lanes *const scratch[2] = {reserve(&arena, room), reserve(&arena, room)};
  Lanes *shape = reserve(&arena, exponent->size), *ring = reserve(&arena, girth->size);
  Lanes *values = reserve(&arena, inner + facets * outer), *weights = reserve(&arena, 2 * outer);
  Lanes *mass = reserve(&arena, nt * nt), *result = reserve(&arena, MAX(nu, nt));
  for (int first = 0; first < count && !arena.failed; first += LANES) {
    const int lanes = MIN(LANES, count - first);
    int group[LANES];
    select_group(count, cells, first, group);
    gather(shape, exponent->values, exponent->size, group);
    gather(ring, girth->values, girth->size, group);
    sample(cell, shape, exponent->size, VALUES, scratch, values);
    FOR(f, facets)
      sample(rules->sides + f, shape, exponent->size, VALUES, scratch, values + inner + f * outer);
    const Lanes top = greatest(values, inner + facets * outer, 1);
    FOR(q, inner) values[q] = cell->weights[q] * exponential_of(values[q] - top);
    store_sums(&rules->moments, values, inner, scratch, result);
    FOR(l, lanes) FOR(u, nu) density[(size_t)(first + l) * nu + u] = result[u][l] / rules->volume;
    FOR(f, facets) {
      const Lanes *own = values + inner + f * outer;
      weigh_trace(rules->sides + f, own, limit, weights);
      if (girth->size) {
        sample(rules->sides + f, ring, girth->size, VALUES, scratch, weights + outer);
        /* On the axis, the floor keeps round-off from being the weight. */
        FOR(q, outer) weights[q] *= greater(weights[outer + q] / ring[0], splat(1e-12));
      }
      store_sums(&rules->trace_masses, weights, outer, scratch, mass);
      FOR(q, outer) weights[q] *= exponential_of(own[q] - top);
      store_sums(&rules->trace_moments, weights, outer, scratch, result);
      solve_in_place(mass, result, nt);
      FOR(l, lanes) FOR(t, nt) traces[((size_t)(first + l) * facets + f) * nt + t] = result[t][l];
    }
  }
  return release(&arena);
}

/* The local tensors of forms.py on cells that are not affine.
 *
 * As in assembly.c, every term is a product of constant tables with scalar mass matrices. Here
 * the map's derivatives go into their weights, at the points of a plain rule. */
#include "grids.h"
#include "resistance.h"

typedef struct {
  const Element *element;
  const PlainRules *rules;
  const CellData *data;
  const Grid *grid; /* the cell's or a facet's */
  int dim;
  Lanes sign, radius, tau, upwind, narrowing[9];
  Lanes *map, *alpha, *turning, *exponent, *remainder, *reaction, *source;
  /* At the points. `plain` is the reference weight with the girth, and `weighted` has mu too. */
  Lanes *jacobian[3][3], *adjugate[3][3], *determinant, *spreading, *plain, *weighted;
  Lanes *axes[3][3], *vector[3], *normal[3], *factor, *values, *scratch[2];
  Lanes *mass, *divergence, *lifted;
} Work;

#define AT(row, column) tensor[(size_t)(row) * columns + (column)]
#define POINTS(q) for (int q = 0, points = w->grid->size; q < points; q++)

static void reserve_work(Work *w, Arena *arena, int source_size) {
  const Element *e = w->element;
  const PlainRules *rules = w->rules;
  const CellData *d = w->data;
  const int dim = w->dim = e->cell.dim, nu = e->density_size, nt = e->trace_size;
  const size_t nq = MAX(rules->cell.size, rules->sides[0].size);
  int size = MAX(MAX(d->map.size, d->alpha.size), MAX(d->turning.size, d->exponent.size));
  size = MAX(MAX(size, source_size), MAX(d->remainder.size, d->reaction.size));
  size_t room = MAX(room_for_samples(&rules->cell, size), room_for_sums(&rules->moments, nq));
  room = MAX(room, room_for_sums(&rules->flux_masses, rules->cell.size));
  room = MAX(room, room_for_sums(&rules->density_masses, rules->cell.size));
  room = MAX(room, room_for_sums(&rules->trace_masses, rules->sides[0].size));
  FOR(f, e->facets) room = MAX(room, room_for_samples(rules->sides + f, size));
  FOR(i, 2) w->scratch[i] = reserve(arena, room);
  w->map = reserve(arena, dim * d->map.size);
  w->alpha = reserve(arena, d->alpha.size);
  w->turning = reserve(arena, dim * dim * d->turning.size);
  w->exponent = reserve(arena, d->exponent.size);
  w->remainder = reserve(arena, dim * d->remainder.size);
  w->reaction = reserve(arena, d->reaction.size);
  w->source = reserve(arena, source_size);
  w->mass = reserve(arena, MAX(nu * nu, nt * nt));
  w->divergence = reserve(arena, e->flux_size * nu);
  w->lifted = reserve(arena, nt * nu);
  Lanes **single[] = {&w->determinant, &w->spreading, &w->plain, &w->weighted, &w->factor, &w->values};
  FOR(i, 6) *single[i] = reserve(arena, nq);
  FOR(a, dim) {
    Lanes *block = reserve(arena, (3 * dim + 2) * nq);
    if (!block) return;
    w->vector[a] = block, w->normal[a] = block + nq;
    FOR(b, dim) {
      w->jacobian[a][b] = block + (2 + 3 * b) * nq;
      w->adjugate[a][b] = block + (3 + 3 * b) * nq;
      w->axes[a][b] = block + (4 + 3 * b) * nq;
    }
  }
}

SHARED void gather_weight(Work *w, const int *group) {
  const CellData *d = w->data;
  gather(&w->sign, d->determinant, 1, group);
  w->sign /= magnitude(w->sign);
  gather(w->map, d->map.values, w->dim * d->map.size, group);
  if (d->power) gather(&w->radius, d->radius, 1, group);
  gather(w->exponent, d->exponent.values, d->exponent.size, group);
}

SHARED void gather_operator(Work *w, const int *group) {
  const CellData *d = w->data;
  const int dim = w->dim;
  gather(&w->tau, d->tau, 1, group);
  gather(&w->upwind, d->upwind, 1, group);
  if (d->narrowing)
    gather(w->narrowing, d->narrowing, dim * dim, group);
  else
    FOR(x, dim) FOR(y, dim) w->narrowing[x * dim + y] = splat(x == y);
  gather(w->alpha, d->alpha.values, d->alpha.size, group);
  gather(w->turning, d->turning.values, dim * dim * d->turning.size, group);
  gather(w->remainder, d->remainder.values, dim * d->remainder.size, group);
  gather(w->reaction, d->reaction.values, d->reaction.size, group);
}

SHARED void evaluate(Work *w, const Lanes *field, int size, int component, int slope, Lanes *out) {
  sample(w->grid, field + component * size, size, slope, w->scratch, out);
}

/* out = the scalar product of two vectors at the points. */
SHARED void dot_at_points(const Work *w, Lanes *const *a, Lanes *const *b, Lanes *out) {
  const int dim = w->dim;
  const Lanes *a0 = a[0], *a1 = a[1], *a2 = a[2], *b0 = b[0], *b1 = b[1], *b2 = b[2];
  POINTS(q) {
    Lanes sum = a0[q] * b0[q];
    if (dim > 1) sum += a1[q] * b1[q];
    if (dim > 2) sum += a2[q] * b2[q];
    out[q] = sum;
  }
}

/* out = the sum of a vector's components at the points, each times its own factor. */
SHARED void combine(const Work *w, const Lanes *factors, Lanes *const *v, Lanes *out) {
  const int dim = w->dim;
  const Lanes *v0 = v[0], *v1 = v[1], *v2 = v[2];
  POINTS(q) {
    Lanes sum = factors[0] * v0[q];
    if (dim > 1) sum += factors[1] * v1[q];
    if (dim > 2) sum += factors[2] * v2[q];
    out[q] = sum;
  }
}

/* The adjugate and the determinant get the sign that makes the latter positive. */
static void find_geometry(Work *w) {
  const int dim = w->dim;
  const Lanes sign = w->sign;
  Lanes *(*J)[3] = w->jacobian, *(*A)[3] = w->adjugate;
  FOR(x, dim) FOR(a, dim) evaluate(w, w->map, w->data->map.size, x, a, J[x][a]);
  FOR(a, dim) FOR(x, dim) {
    const int b = (a + 1) % dim, c = (a + 2) % dim, y = (x + 1) % dim, z = (x + 2) % dim;
    Lanes *out = A[a][x];
    const Lanes *yb = J[y][b], *zc = J[z][c], *zb = J[z][b], *yc = J[y][c];
    if (dim == 3)
      POINTS(q) out[q] = sign * (yb[q] * zc[q] - zb[q] * yc[q]);
    else if (dim == 2)
      POINTS(q) out[q] = (a == x ? sign : -sign) * yb[q];
    else
      POINTS(q) out[q] = sign;
  }
  if (w->grid == &w->rules->cell)
    dot_at_points(w, A[0], (Lanes *[]){J[0][0], J[1][0], J[2][0]}, w->determinant);
}

SHARED void use_grid(Work *w, const Grid *grid, int weighted) {
  const int power = w->data->power;
  w->grid = grid;
  find_geometry(w);
  POINTS(q) w->plain[q] = splat(grid->weights[q]);
  if (power) {
    evaluate(w, w->map, w->data->map.size, 0, VALUES, w->values);
    POINTS(q) {
      const Lanes r = positive_part(w->radius + w->values[q]) + 1e-100;
      w->plain[q] *= 2 * power * acos(-1) * (power == 1 ? r : r * r);
      w->spreading[q] = (double)power / r;
    }
  }
  if (!weighted) return;
  evaluate(w, w->exponent, w->data->exponent.size, 0, VALUES, w->values);
  POINTS(q) w->weighted[q] = w->plain[q] * exponential_of(w->values[q]);
}

/* The weights of the balance law. */
static const Lanes *tested(const Work *w) { return w->element->conservative ? w->plain : w->weighted; }

/* w->mass = the sums for a product of two values at the points. */
SHARED void find_mass(Work *w, const Sums *sums, const Lanes *weights, const Lanes *factor) {
  Lanes *values = w->values;
  POINTS(q) values[q] = weights[q] * factor[q];
  store_sums(sums, values, w->grid->size, w->scratch, w->mass);
}

/* out[column × stride] += factor × (row times matrix[size][width]), for a sparse row. */
SHARED void add_product(Lanes *out, size_t stride, double factor, const double *row, int size,
                        const Lanes *matrix, int width) {
  FOR(p, size) if (row[p] != 0) {
    const double entry = factor * row[p];
    FOR(j, width) out[j * stride] += entry * matrix[p * width + j];
  }
}

/* Whether the Piola map leaves an unweighted integral of the flux as it is on the reference cell.
 * Its zeros are then exact, which keeps the balance of mass and speeds up the condensation. */
static int is_invariant(const Work *w) { return w->element->conservative && !w->data->power; }

SHARED void use_reference_mass(Work *w, int size, double factor) {
  FOR(i, size) FOR(j, size) w->mass[i * size + j] = (i == j) * factor * w->sign;
}

/* w->axes = where each of the flux's axes points, turned, and times the Piola map's determinant. */
static void find_axes(Work *w) {
  const int dim = w->dim, size = w->data->turning.size, piola = w->element->conservative;
  if (!size) {
    FOR(a, dim) FOR(x, dim) w->axes[a][x] = w->jacobian[x][a];
    return;
  }
  FOR(a, dim) FOR(x, dim) POINTS(q) w->axes[a][x][q] = splat(0);
  FOR(x, dim) FOR(y, dim) {
    evaluate(w, w->turning, size, x * dim + y, VALUES, w->values);
    if (piola)
      FOR(a, dim) POINTS(q) w->axes[a][x][q] += w->values[q] * w->jacobian[y][a][q];
    else
      POINTS(q) w->axes[y][x][q] = w->values[q];
  }
}

/* (mu narrowing J / alpha, Q) */
static void add_constitutive_terms(Work *w, Lanes *tensor, int columns) {
  const Sums *masses = &w->rules->flux_masses;
  const int dim = w->dim, piola = w->element->conservative;
  evaluate(w, w->alpha, w->data->alpha.size, 0, VALUES, w->values);
  POINTS(q)
    w->factor[q] = piola ? w->weighted[q] / (w->values[q] * w->determinant[q])
                         : w->weighted[q] * w->determinant[q] / w->values[q];
  if (!piola && !w->data->turning.size) {
    const Lanes *found = sum_up(masses, w->factor, w->grid->size, w->scratch);
    FOR(a, dim) FOR(b, a + 1) {
      const Lanes entry = w->narrowing[a * dim + b];
      if (any(entry != 0)) add_resistance(w->element, a, b, entry, found, masses->places, tensor, columns);
    }
    return;
  }
  find_axes(w);
  FOR(a, dim) {
    FOR(x, dim) {
      Lanes *out = w->vector[x], *factor = w->factor;
      combine(w, w->narrowing + x * dim, w->axes[a], out);
      POINTS(q) out[q] *= factor[q];
    }
    FOR(b, a + 1) {
      dot_at_points(w, w->vector, w->axes[b], w->values);
      const Lanes *found = sum_up(masses, w->values, w->grid->size, w->scratch);
      add_resistance(w->element, a, b, splat(1), found, masses->places, tensor, columns);
    }
  }
}

/* Add w->mass, tested with the derivative along b of the flux's terms along a. */
SHARED void add_slopes(Work *w, int a, int b) {
  const Element *e = w->element;
  const int nu = e->density_size;
  FOR(t, e->terms) if (e->term_axis[t] == a)
    add_product(w->divergence + e->term_function[t] * nu, 1, e->term_factor[t],
                e->derivative + (b * e->scalar_size + e->term_polynomial[t]) * nu, nu, w->mass, nu);
}

/* What the girth adds to the divergence. */
static void add_spreading(Work *w, const Lanes *weights) {
  const Element *e = w->element;
  const Sums *masses = &w->rules->flux_masses;
  const int nu = e->density_size;
  FOR(a, e->conservative ? w->dim : 1) {
    POINTS(q)
      w->values[q] = weights[q] * w->spreading[q] *
                     (e->conservative ? w->sign * w->jacobian[0][a][q] : w->determinant[q]);
    const Lanes *found = sum_up(masses, w->values, w->grid->size, w->scratch);
    FOR(t, e->terms) if (e->term_axis[t] == a) FOR(u, nu)
      w->divergence[e->term_function[t] * nu + u] +=
          e->term_factor[t] * found[masses->places[e->term_polynomial[t] * e->scalar_size + u]];
  }
}

/* w->divergence = (W, div Q) [Q][W] under these weights. */
SHARED void find_divergence(Work *w, const Lanes *weights) {
  const Element *e = w->element;
  const Sums *masses = &w->rules->density_masses;
  memset(w->divergence, 0, sizeof(Lanes) * e->flux_size * e->density_size);
  if (e->conservative) {
    POINTS(q) w->factor[q] = w->sign;
    if (weights == w->plain && is_invariant(w))
      use_reference_mass(w, e->density_size, w->rules->volume);
    else
      find_mass(w, masses, weights, w->factor);
    FOR(a, w->dim) add_slopes(w, a, a);
  } else
    FOR(x, w->dim) FOR(b, w->dim) {
      find_mass(w, masses, weights, w->adjugate[b][x]);
      add_slopes(w, x, b);
    }
  if (w->data->power) add_spreading(w, weights);
}

/* -(mu U, div Q) and (div J, W) */
static void add_divergence_terms(Work *w, Lanes *tensor, int columns) {
  const int nj = w->element->flux_size, nu = w->element->density_size;
  find_divergence(w, w->weighted);
  FOR(i, nj) FOR(u, nu) AT(i, nj + u) = -w->divergence[i * nu + u];
  if (w->element->conservative) find_divergence(w, w->plain);
  FOR(u, nu) FOR(i, nj) AT(nj + u, i) = w->divergence[i * nu + u];
}

/* w->vector = the remainder, unless that is zero in all lanes. */
SHARED int find_remainder(Work *w) {
  const int size = w->data->remainder.size;
  if (!any_nonzero(w->remainder, w->dim * size)) return 0;
  FOR(x, w->dim) evaluate(w, w->remainder, size, x, VALUES, w->vector[x]);
  return 1;
}

/* (reaction U + div(beta_r U), W) */
static void add_transport_terms(Work *w, Lanes *tensor, int columns) {
  const Element *e = w->element;
  const CellData *d = w->data;
  const int nj = e->flux_size, nu = e->density_size, dim = w->dim, drifts = find_remainder(w);
  if (!drifts && !any_nonzero(w->reaction, d->reaction.size)) return;
  evaluate(w, w->reaction, d->reaction.size, 0, VALUES, w->factor);
  if (drifts && d->power) POINTS(q) w->factor[q] += w->spreading[q] * w->vector[0][q];
  POINTS(q) w->factor[q] *= w->determinant[q];
  if (drifts && d->remainder.size > 1) FOR(x, dim) FOR(a, dim) {
    evaluate(w, w->remainder, d->remainder.size, x, a, w->values);
    POINTS(q) w->factor[q] += w->adjugate[a][x][q] * w->values[q];
  }
  find_mass(w, &w->rules->density_masses, tested(w), w->factor);
  FOR(u, nu) FOR(v, nu) AT(nj + u, nj + v) += w->mass[u * nu + v];
  if (drifts) FOR(a, dim) {
    dot_at_points(w, w->vector, w->adjugate[a], w->factor);
    find_mass(w, &w->rules->density_masses, tested(w), w->factor);
    FOR(v, nu)
      add_product(&AT(nj, nj + v), columns, 1, e->derivative + (a * e->scalar_size + v) * nu, nu,
                  w->mass, nu);
  }
}

/* out[Q × flux_stride + xi × trace_stride] = <Q.n, xi> under these weights. */
SHARED void add_normal_parts(Work *w, int facet, const Lanes *weights, Lanes *out,
                             size_t flux_stride, size_t trace_stride) {
  const Element *e = w->element;
  const int nt = e->trace_size;
  if (weights == w->plain && is_invariant(w))
    use_reference_mass(w, nt, w->rules->volume);
  else if (e->conservative) {
    POINTS(q) w->factor[q] = w->sign;
    find_mass(w, &w->rules->trace_masses, weights, w->factor);
  }
  FOR(a, w->dim) {
    const double share = e->conservative ? e->area_normals[facet * w->dim + a] : 1;
    if (share == 0) continue;
    if (!e->conservative) find_mass(w, &w->rules->trace_masses, weights, w->normal[a]);
    FOR(t, e->terms) if (e->term_axis[t] == a)
      add_product(out + e->term_function[t] * flux_stride, trace_stride, share * e->term_factor[t],
                  e->restriction + (facet * e->scalar_size + e->term_polynomial[t]) * nt, nt,
                  w->mass, nt);
  }
}

/* w->normal = the outward normal, as long as the facet is stretched. */
static void find_normal(Work *w, int facet) {
  Lanes reference[3], *(*A)[3] = w->adjugate;
  FOR(a, w->dim) reference[a] = splat(w->element->area_normals[facet * w->dim + a]);
  FOR(x, w->dim) combine(w, reference, (Lanes *[]){A[0][x], A[1][x], A[2][x]}, w->normal[x]);
}

/* <beta_r . n U, xi>, and (tau + upwinding) (U - Uhat) tested with xi and with W */
static void add_penalty_terms(Work *w, int facet, Lanes *tensor, int columns) {
  const Element *e = w->element;
  const Sums *masses = &w->rules->trace_masses;
  const int nj = e->flux_size, nu = e->density_size, nt = e->trace_size;
  const int first = nj + nu + facet * nt, drifts = find_remainder(w), penalises = any(w->tau != 0);
  if (!drifts && !penalises) return;
  const double *restriction = e->restriction + facet * e->scalar_size * nt;
  Lanes *penalty = w->factor, *outflow = w->determinant; /* which facets do not need */
  const Lanes tau = w->tau, upwind = w->upwind;
  if (drifts) dot_at_points(w, w->vector, w->normal, outflow);
  if (penalises) dot_at_points(w, w->normal, w->normal, penalty);
  POINTS(q) {
    const Lanes speed = drifts ? outflow[q] : splat(0);
    penalty[q] = upwind * positive_part(-speed) + (penalises ? tau * root_of(penalty[q]) : splat(0));
    outflow[q] = speed + penalty[q];
  }
  find_mass(w, masses, w->plain, outflow);
  FOR(u, nu) add_product(&AT(first, nj + u), columns, 1, restriction + u * nt, nt, w->mass, nt);
  if (drifts) find_mass(w, masses, w->plain, penalty);
  FOR(s, nt) FOR(t, nt) AT(first + s, first + t) = -w->mass[s * nt + t];
  if (!e->conservative) find_mass(w, masses, w->weighted, penalty);
  FOR(u, nu) add_product(&AT(nj + u, first), 1, -1, restriction + u * nt, nt, w->mass, nt);
  FOR(t, nt) FOR(u, nu) w->lifted[t * nu + u] = AT(nj + u, first + t);
  FOR(u, nu) add_product(&AT(nj + u, nj), 1, -1, restriction + u * nt, nt, w->lifted, nu);
}

static void add_facet_terms(Work *w, int facet, Lanes *tensor, int columns) {
  const Element *e = w->element;
  const int first = e->flux_size + e->density_size + facet * e->trace_size;
  use_grid(w, w->rules->sides + facet, 1);
  find_normal(w, facet);
  add_normal_parts(w, facet, w->weighted, &AT(0, first), columns, 1); /* <mu Uhat, Q.n> */
  add_normal_parts(w, facet, w->plain, &AT(first, 0), 1, columns);    /* <J.n, xi> */
  add_penalty_terms(w, facet, tensor, columns);
}

int assemble_curved_tensors(const Element *e, const PlainRules *rules, const CellData *data,
                            int count, const int *cells, int columns, double *interleaved) {
  Arena arena = {0};
  Work w = {.element = e, .rules = rules, .data = data};
  reserve_work(&w, &arena, 0);
  const size_t size = (size_t)columns * (e->flux_size + e->density_size + e->facets * e->trace_size);
  Lanes *tensor = (Lanes *)interleaved;
  for (int first = 0; first < count && !arena.failed; first += LANES, tensor += size) {
    int group[LANES];
    select_group(count, cells, first, group);
    gather_weight(&w, group);
    gather_operator(&w, group);
    memset(tensor, 0, size * sizeof(Lanes));
    use_grid(&w, &rules->cell, 1);
    add_constitutive_terms(&w, tensor, columns);
    add_divergence_terms(&w, tensor, columns);
    add_transport_terms(&w, tensor, columns);
    FOR(facet, e->facets) add_facet_terms(&w, facet, tensor, columns);
  }
  return release(&arena);
}

int assemble_curved_loads(const Element *e, const PlainRules *rules, const CellData *data,
                          const Field *source, int count, const int *cells, double *loads) {
  Arena arena = {0};
  Work work = {.element = e, .rules = rules, .data = data}, *w = &work;
  reserve_work(w, &arena, source->size);
  const int nu = e->density_size;
  for (int first = 0; first < count && !arena.failed; first += LANES) {
    int group[LANES];
    select_group(count, cells, first, group);
    gather(w->source, source->values, source->size, group);
    if (any_nonzero(w->source, source->size)) {
      gather_weight(w, group);
      use_grid(w, &rules->cell, !e->conservative);
      evaluate(w, w->source, source->size, 0, VALUES, w->factor);
      POINTS(q) w->factor[q] *= w->determinant[q];
      find_mass(w, &rules->moments, tested(w), w->factor);
    } else
      memset(w->mass, 0, sizeof(Lanes) * nu);
    FOR(l, LANES) FOR(u, nu) loads[(size_t)group[l] * nu + u] = w->mass[u][l];
  }
  return release(&arena);
}

/* The local tensors of forms.py on affine cells.
 *
 * Rows and columns run over flux, density and traces. Divergences and normal components of
 * flux functions are polynomials of the density and trace spaces, so every term is a product
 * of constant tables with a few weighted scalar mass matrices. */
#include "quadrature.h"
#include "resistance.h"

typedef struct {
  const Element *element;
  const CellData *data;
  int dim, table_size;
  Lanes jacobian[9], inverse[9], determinant, volume, corner_exponent[8], tau, upwind, narrowing[9];
  Lanes radius, *spreading; /* the first vertex's, and the girth's logarithmic slope at the points */
  Lanes axes[3][3]; /* the physical direction of each reference axis of the flux */
  Lanes *alpha, *turning, *exponent, *remainder, *reaction;
  Rule rule, facet_rule;
  Lanes *table, *trace_table, *factor, *values, *turned_axes;
  Lanes *mass, *resistance, *coupling, *divergence, *product, *restricted;
  Lanes *restriction; /* the element's, as [scalar][facet][trace] */
  Lanes *facet_mass, *penalty, *tested_penalty, *projected, *drift;
} Work;

static void reserve_work(Work *w, Arena *arena, int source_size) {
  const Element *e = w->element;
  const CellData *d = w->data;
  const size_t nq = MAX(MAX(e->cell.plain.size, fitted_rule_size(&e->cell)),
                        MAX(e->facet.plain.size, fitted_rule_size(&e->facet)));
  const size_t nj = e->flux_size, ns = e->scalar_size, nu = e->density_size, nt = e->trace_size;
  w->dim = e->cell.dim;
  w->table_size = MAX(MAX(d->alpha.size, d->remainder.size), MAX(d->reaction.size, (int)ns));
  w->table_size = MAX(w->table_size, d->turning.size);
  if (!e->fitted) w->table_size = MAX(w->table_size, d->exponent.size);
  w->alpha = reserve(arena, d->alpha.size);
  w->turning = reserve(arena, 9 * d->turning.size + 1);
  w->turned_axes = reserve(arena, d->turning.size ? 9 * nq : 1);
  w->exponent = reserve(arena, d->exponent.size);
  w->remainder = reserve(arena, 3 * d->remainder.size);
  w->projected = reserve(arena, d->remainder.size);
  w->reaction = reserve(arena, d->reaction.size);
  w->rule = reserve_rule(arena, nq);
  w->facet_rule = reserve_rule(arena, nq);
  w->table = reserve(arena, nq * MAX(w->table_size, source_size));
  w->trace_table = reserve(arena, nq * nt);
  w->spreading = reserve(arena, nq);
  w->factor = reserve(arena, nq);
  w->values = reserve(arena, nq);
  w->mass = reserve(arena, ns * ns);
  w->resistance = reserve(arena, ns * ns);
  w->coupling = reserve(arena, ns * ns);
  w->divergence = reserve(arena, nj * nu);
  w->product = reserve(arena, nj * nu);
  w->restriction = reserve(arena, ns * e->facets * nt);
  w->restricted = reserve(arena, ns * nt);
  w->facet_mass = reserve(arena, nt * nt);
  w->penalty = reserve(arena, nt * nt);
  w->tested_penalty = reserve(arena, nt * nt);
  w->drift = reserve(arena, nt * nt);
  if (arena->failed) return;
  FOR(facet, e->facets) for (size_t p = 0; p < ns; p++) for (size_t t = 0; t < nt; t++)
    w->restriction[(p * e->facets + facet) * nt + t] = splat(e->restriction[(facet * ns + p) * nt + t]);
}

static void gather_weight(Work *w, const int *group) {
  const CellData *d = w->data;
  gather(&w->volume, d->volume, 1, group);
  gather(w->jacobian, d->jacobian, w->dim * w->dim, group);
  if (d->power) gather(&w->radius, d->radius, 1, group);
  if (w->element->fitted)
    gather(w->corner_exponent, d->corner_exponent, w->element->corners, group);
  else
    gather(w->exponent, d->exponent.values, d->exponent.size, group);
}

static void gather_operator(Work *w, const int *group) {
  const CellData *d = w->data;
  const int dim = w->dim;
  gather(w->inverse, d->inverse, dim * dim, group);
  gather(&w->determinant, d->determinant, 1, group);
  gather(&w->tau, d->tau, 1, group);
  gather(&w->upwind, d->upwind, 1, group);
  if (d->narrowing) gather(w->narrowing, d->narrowing, dim * dim, group);
  gather(w->alpha, d->alpha.values, d->alpha.size, group);
  if (d->turning.size) gather(w->turning, d->turning.values, dim * dim * d->turning.size, group);
  gather(w->remainder, d->remainder.values, dim * d->remainder.size, group);
  gather(w->reaction, d->reaction.values, d->reaction.size, group);
  FOR(a, dim) FOR(x, dim)
    w->axes[a][x] =
        w->element->conservative ? w->jacobian[x * dim + a] / w->determinant : splat(a == x);
}

static Lanes dot(int dim, const Lanes *a, const Lanes *b) {
  Lanes sum = splat(0);
  FOR(x, dim) sum += a[x] * b[x];
  return sum;
}

/* w->values = a polynomial at the points of w->rule. */
static void evaluate(Work *w, const Lanes *coefficients, int size) {
  const size_t nq = w->rule.size;
  const Lanes *table = w->table;
  Lanes *values = w->values;
  size_t q = 0;
  /* Several sums at once hide the latency of each. */
  for (; q + 4 <= nq; q += 4) {
    Lanes sum[4];
    FOR(s, 4) sum[s] = coefficients[0];
    for (int i = 1; i < size; i++) FOR(s, 4) sum[s] += coefficients[i] * table[i * nq + q + s];
    FOR(s, 4) values[q + s] = sum[s];
  }
  for (; q < nq; q++) {
    Lanes sum = coefficients[0];
    for (int i = 1; i < size; i++) sum += coefficients[i] * table[i * nq + q];
    values[q] = sum;
  }
}

/* w->projected = the coefficients of `direction` dot the remainder. */
static void project_remainder(Work *w, const Lanes *direction) {
  const int size = w->data->remainder.size;
  FOR(i, size) {
    w->projected[i] = splat(0);
    FOR(x, w->dim) w->projected[i] += direction[x] * w->remainder[x * size + i];
  }
}

/* c[m][n] = a[m][k] b[n][k]^T, with row strides ldc, lda and ldb. */
SHARED void multiply(Lanes *c, size_t ldc, const Lanes *a, size_t lda, const Lanes *b, size_t ldb,
                     int m, int n, int k) {
  enum { ROWS = LANES / 2, COLUMNS = 3 };
  /* A tile at the edge repeats the last row or column. */
  for (int i = 0; i < m; i += ROWS)
    for (int j = 0; j < n; j += COLUMNS) {
      const Lanes *left[ROWS], *right[COLUMNS];
      Lanes sum[ROWS][COLUMNS] = {0};
      FOR(r, ROWS) left[r] = a + MIN(i + r, m - 1) * lda;
      FOR(s, COLUMNS) right[s] = b + MIN(j + s, n - 1) * ldb;
      FOR(q, k) FOR(r, ROWS) FOR(s, COLUMNS) sum[r][s] += left[r][q] * right[s][q];
      FOR(r, ROWS) FOR(s, COLUMNS) c[MIN(i + r, m - 1) * ldc + MIN(j + s, n - 1)] = sum[r][s];
    }
}

/* The tile of `gram` at (i, j) and its mirror image. Its sums stay in registers. */
INLINED void gram_tile(Lanes *out, const Lanes *table, const Lanes *weights, size_t nq, int n, int i,
                       int j, int size, int diagonal) {
  Lanes sum[5][5] = {0};
  const Lanes *left = table + i * nq, *right = table + j * nq;
  for (size_t q = 0; q < nq; q++) {
    Lanes scaled[5];
    FOR(r, size) scaled[r] = weights[q] * left[r * nq + q];
    FOR(s, size) FOR(r, size) if (!diagonal || s <= r) sum[r][s] += scaled[r] * right[s * nq + q];
  }
  FOR(r, size) FOR(s, size)
    if (!diagonal || s <= r) out[(i + r) * n + j + s] = out[(j + s) * n + i + r] = sum[r][s];
}

/* The last tile overlaps the one before. */
INLINED void gram_tiles(Lanes *out, const Lanes *table, const Lanes *weights, size_t nq, int n,
                        int size) {
  for (int next = 0; next < n; next += size) {
    const int i = MIN(next, n - size);
    gram_tile(out, table, weights, nq, n, i, i, size, 1);
    for (int j = 0; j < i; j += size) gram_tile(out, table, weights, nq, n, i, j, size, 0);
  }
}

/* out[n][n] = the products of the first n rows of a table, summed over the points of w->rule. */
SHARED void gram(const Work *w, Lanes *out, const Lanes *table, const Lanes *weights, int n) {
  const size_t nq = w->rule.size;
  /* The largest tiles that overlap little. Only AVX-512 has the registers for 5 × 5. */
  if (LANES == 8 && n >= 5 && n != 6)
    gram_tiles(out, table, weights, nq, n, 5);
  else if (n >= 3 && n != 4)
    gram_tiles(out, table, weights, nq, n, 3);
  else if (n >= 2)
    gram_tiles(out, table, weights, nq, n, 2);
  else
    gram_tiles(out, table, weights, nq, n, 1);
}

static void weigh_by_girth(Work *w) {
  const int power = w->data->power;
  FOR(q, w->rule.size) {
    Lanes r = w->radius;
    FOR(a, w->dim) r += w->jacobian[a] * w->rule.x[a][q];
    r = positive_part(r) + 1e-100;
    w->rule.weights[q] *= 2 * power * acos(-1) * (power == 1 ? r : r * r);
    w->spreading[q] = (double)power / r;
  }
}

/* Tabulate at the points of w->rule, and complete its weights. */
static void finish_rule(Work *w, int weighted, Lanes measure, int polynomials) {
  const Element *e = w->element;
  tabulate(&e->cell, &w->rule, polynomials, w->table);
  FOR(q, w->rule.size) w->rule.weights[q] *= measure;
  if (w->data->power) weigh_by_girth(w);
  if (weighted && !e->fitted) {
    evaluate(w, w->exponent, w->data->exponent.size);
    FOR(q, w->rule.size) FOR(l, LANES) w->rule.weights[q][l] *= exp(w->values[q][l]);
  }
}

static void place_cell_rule(Work *w, int weighted) {
  if (weighted && w->element->fitted)
    fitted_rule(&w->element->cell, w->corner_exponent, &w->rule);
  else
    plain_rule(&w->element->cell, &w->rule);
}

static void use_cell_rule(Work *w, int weighted, int polynomials) {
  place_cell_rule(w, weighted);
  finish_rule(w, weighted, w->volume, polynomials);
}

static void use_facet_rule(Work *w, int facet, int weighted, Lanes area) {
  const Element *e = w->element;
  const int *corners = e->facet_vertices + facet * e->facet_corners, dim = w->dim;
  Rule *own = &w->facet_rule;
  if (weighted && e->fitted) {
    Lanes exponent[4];
    FOR(c, e->facet_corners) exponent[c] = w->corner_exponent[corners[c]];
    fitted_rule(&e->facet, exponent, own);
  } else
    plain_rule(&e->facet, own);
  tabulate(&e->facet, own, e->trace_size, w->trace_table);
  w->rule.size = own->size;
  FOR(x, dim) {
    const double origin = e->vertices[corners[0] * dim + x];
    FOR(q, own->size) w->rule.x[x][q] = splat(origin);
    FOR(a, dim - 1) {
      const double step = e->vertices[corners[a + 1] * dim + x] - origin;
      FOR(q, own->size) w->rule.x[x][q] += step * own->x[a][q];
    }
  }
  FOR(q, own->size) w->rule.weights[q] = own->weights[q];
  finish_rule(w, weighted, area, MAX(w->data->remainder.size, e->fitted ? 1 : w->table_size));
}

#define AT(row, column) tensor[(size_t)(row) * columns + (column)]

/* a . narrowing b */
static Lanes narrowed(const Work *w, const Lanes *a, const Lanes *b) {
  if (!w->data->narrowing) return dot(w->dim, a, b);
  Lanes image[3];
  FOR(x, w->dim) image[x] = dot(w->dim, w->narrowing + x * w->dim, b);
  return dot(w->dim, a, image);
}

/* A matrix that varies needs a mass matrix for each pair of axes. */
static void add_turning_resistance(Work *w, Lanes *tensor, int columns) {
  const int ns = w->element->scalar_size, dim = w->dim, size = w->data->turning.size;
  Lanes(*turned)[3][3] = (Lanes(*)[3][3])w->turned_axes; /* [point][axis][x] */
  memset(turned, 0, sizeof(*turned) * w->rule.size);
  FOR(x, dim) FOR(y, dim) {
    evaluate(w, w->turning + (x * dim + y) * size, size);
    FOR(q, w->rule.size) FOR(a, dim) turned[q][a][x] += w->values[q] * w->axes[a][y];
  }
  FOR(a, dim) FOR(b, a + 1) {
    FOR(q, w->rule.size) w->values[q] = w->factor[q] * narrowed(w, turned[q][a], turned[q][b]);
    gram(w, w->resistance, w->table, w->values, ns);
    add_resistance(w->element, a, b, splat(1), w->resistance, NULL, tensor, columns);
  }
}

/* (mu narrowing J / alpha, Q) */
static void add_constitutive_terms(Work *w, Lanes *tensor, int columns) {
  const int ns = w->element->scalar_size;
  if (w->data->alpha.size > 1 || w->data->turning.size) {
    evaluate(w, w->alpha, w->data->alpha.size);
    FOR(q, w->rule.size) w->factor[q] = w->rule.weights[q] / w->values[q];
  }
  if (w->data->turning.size) return add_turning_resistance(w, tensor, columns);
  if (w->data->alpha.size == 1) {
    const Lanes resistivity = 1 / w->alpha[0];
    FOR(i, ns * ns) w->resistance[i] = resistivity * w->mass[i];
  } else
    gram(w, w->resistance, w->table, w->factor, ns);
  FOR(a, w->dim) FOR(b, a + 1) {
    const Lanes metric = narrowed(w, w->axes[a], w->axes[b]);
    if (any(metric != 0))
      add_resistance(w->element, a, b, metric, w->resistance, NULL, tensor, columns);
  }
}

/* w->product = (W, div Q) [Q][W], under the current rule. */
static void divergence_moments(Work *w) {
  const Element *e = w->element;
  const int ns = e->scalar_size, nu = e->density_size;
  multiply(w->product, nu, w->divergence, nu, w->mass, ns, e->flux_size, nu, nu);
  if (!w->data->power) return;
  FOR(q, w->rule.size) w->values[q] = w->rule.weights[q] * w->spreading[q];
  gram(w, w->coupling, w->table, w->values, ns);
  FOR(t, e->terms) FOR(u, nu)
    w->product[e->term_function[t] * nu + u] +=
        e->term_factor[t] * w->axes[e->term_axis[t]][0] * w->coupling[e->term_polynomial[t] * ns + u];
}

/* Whether the balance law's mass matrix is the identity times the volume. */
static int is_orthonormal(const Work *w) { return w->element->conservative && !w->data->power; }

/* -(mu U, div Q) and (div J, W) */
static void set_divergence_terms(Work *w, Lanes *tensor, int columns) {
  const Element *e = w->element;
  const int nj = e->flux_size, ns = e->scalar_size, nu = e->density_size, dim = w->dim;
  memset(w->divergence, 0, sizeof(Lanes) * nj * nu);
  FOR(t, e->terms) FOR(b, dim) {
    const int a = e->term_axis[t];
    if (e->conservative && a != b) continue;
    const Lanes scale =
        e->term_factor[t] * (e->conservative ? 1 / w->determinant : w->inverse[b * dim + a]);
    const double *derivative = e->derivative + (b * ns + e->term_polynomial[t]) * nu;
    FOR(u, nu) w->divergence[e->term_function[t] * nu + u] += scale * derivative[u];
  }
  divergence_moments(w);
  FOR(i, nj) FOR(u, nu) AT(i, nj + u) = -w->product[i * nu + u];
  if (e->conservative && w->data->power) {
    use_cell_rule(w, 0, w->table_size);
    gram(w, w->mass, w->table, w->rule.weights, ns);
    divergence_moments(w);
  }
  FOR(i, nj) FOR(u, nu)
    AT(nj + u, i) =
        is_orthonormal(w) ? w->volume * w->divergence[i * nu + u] : w->product[i * nu + u];
}

/* w->coupling = (c W, W') for a polynomial c, weighted or not as the balance law is. */
static void tested_mass(Work *w, const Lanes *c, int size) {
  const int ns = w->element->scalar_size, nu = w->element->density_size;
  if (size > 1) {
    evaluate(w, c, size);
    FOR(q, w->rule.size) w->values[q] *= w->rule.weights[q];
    gram(w, w->coupling, w->table, w->values, nu);
  } else if (is_orthonormal(w))
    FOR(u, nu) FOR(v, nu) w->coupling[u * nu + v] = u == v ? c[0] * w->volume : splat(0);
  else
    FOR(u, nu) FOR(v, nu) w->coupling[u * nu + v] = c[0] * w->mass[u * ns + v];
}

/* (reaction U + beta_r . grad U, W) */
static void add_transport_terms(Work *w, Lanes *tensor, int columns) {
  const Element *e = w->element;
  const CellData *d = w->data;
  const int nj = e->flux_size, nu = e->density_size;
  if (is_orthonormal(w) && MAX(d->reaction.size, d->remainder.size) > 1)
    use_cell_rule(w, 0, w->table_size);
  if (any_nonzero(w->reaction, d->reaction.size)) {
    tested_mass(w, w->reaction, d->reaction.size);
    FOR(u, nu) FOR(v, nu) AT(nj + u, nj + v) += w->coupling[u * nu + v];
  }
  if (!any_nonzero(w->remainder, w->dim * d->remainder.size)) return;
  if (d->power) { /* the rest of div beta_r */
    evaluate(w, w->remainder, d->remainder.size);
    FOR(q, w->rule.size) w->values[q] *= w->rule.weights[q] * w->spreading[q];
    gram(w, w->coupling, w->table, w->values, nu);
    FOR(u, nu) FOR(v, nu) AT(nj + u, nj + v) += w->coupling[u * nu + v];
  }
  FOR(a, w->dim) {
    project_remainder(w, w->inverse + a * w->dim);
    tested_mass(w, w->projected, d->remainder.size);
    FOR(v, nu) FOR(p, nu) {
      const double derivative = e->derivative[(a * e->scalar_size + v) * nu + p];
      if (derivative != 0) FOR(u, nu) AT(nj + u, nj + v) += derivative * w->coupling[p * nu + u];
    }
  }
}

/* <(tau + upwinding) xi, xi'> under the current facet rule. Leaves beta_r . n in w->values, and
 * the weights of the sum in w->factor. */
static void varying_penalty(Work *w, Lanes *out) {
  const int nt = w->element->trace_size;
  evaluate(w, w->projected, w->data->remainder.size);
  FOR(q, w->rule.size)
    w->factor[q] = w->rule.weights[q] * (w->tau + w->upwind * positive_part(-w->values[q]));
  gram(w, out, w->trace_table, w->factor, nt);
}

/* w->restricted = the first `count` scalar polynomials on a facet, times a symmetric matrix. */
static void restrict_to_facet(Work *w, int facet, int count, const Lanes *matrix) {
  const int nt = w->element->trace_size, stride = w->element->facets * nt;
  multiply(w->restricted, nt, w->restriction + facet * nt, stride, matrix, nt, count, nt, nt);
}

/* out[Q][xi], with the given strides, from the moments [scalar][xi] of the scalar polynomials. */
INLINED void set_normal_moments(const Element *e, const Lanes *axis_normal, const Lanes *moments,
                                size_t stride, Lanes *out, size_t down, size_t across) {
  FOR(s, e->terms) {
    const Lanes scale = e->term_factor[s] * axis_normal[e->term_axis[s]];
    const Lanes *from = moments + e->term_polynomial[s] * stride;
    Lanes *to = out + e->term_function[s] * down;
    if (s && e->term_function[s] == e->term_function[s - 1])
      FOR(t, e->trace_size) to[t * across] += scale * from[t];
    else
      FOR(t, e->trace_size) to[t * across] = scale * from[t];
  }
}

/* The rows and columns of a facet's traces. */
static void set_facet_terms(Work *w, int facet, Lanes *tensor, int columns) {
  const Element *e = w->element;
  const int nj = e->flux_size, ns = e->scalar_size, nu = e->density_size, nt = e->trace_size;
  const int dim = w->dim, first = nj + nu + facet * nt, stride = e->facets * nt;
  const Lanes *restriction = w->restriction + facet * nt;

  Lanes normal[3] = {0}, axis_normal[3];
  FOR(x, dim) FOR(a, dim)
    normal[x] += w->volume * w->inverse[a * dim + x] * e->area_normals[facet * dim + a];
  const Lanes area = root_of(dot(dim, normal, normal));
  FOR(x, dim) normal[x] /= area;
  FOR(a, dim)
    axis_normal[a] = e->conservative ? w->volume / w->determinant / area *
                                           e->area_normals[facet * dim + a]
                                     : normal[a];
  project_remainder(w, normal);

  /* <mu Uhat, Q.n> */
  use_facet_rule(w, facet, 1, area);
  gram(w, w->facet_mass, w->trace_table, w->rule.weights, nt);
  restrict_to_facet(w, facet, ns, w->facet_mass);
  set_normal_moments(e, axis_normal, w->restricted, nt, &AT(0, first), columns, 1);

  /* tau (U - Uhat) tested with xi, -tau Uhat tested with W, and <beta_r . n U, xi> */
  if (w->data->remainder.size == 1 && !w->data->power) {
    const Lanes tau = w->tau + w->upwind * positive_part(-w->projected[0]);
    const Lanes penalty = tau * area, outflow = w->projected[0] * area + penalty;
    FOR(t, nt) AT(first + t, first + t) = -penalty;
    FOR(u, nu) FOR(t, nt) {
      AT(first + t, nj + u) = outflow * restriction[u * stride + t];
      AT(nj + u, first + t) =
          e->conservative ? -penalty * restriction[u * stride + t] : -tau * w->restricted[u * nt + t];
    }
  } else {
    if (!e->conservative) varying_penalty(w, w->tested_penalty);
    use_facet_rule(w, facet, 0, area);
    varying_penalty(w, w->penalty);
    FOR(s, nt) FOR(t, nt) AT(first + s, first + t) = -w->penalty[s * nt + t];
    restrict_to_facet(w, facet, nu, e->conservative ? w->penalty : w->tested_penalty);
    FOR(u, nu) FOR(t, nt) AT(nj + u, first + t) = -w->restricted[u * nt + t];
    FOR(q, w->rule.size) w->values[q] = w->values[q] * w->rule.weights[q] + w->factor[q];
    gram(w, w->drift, w->trace_table, w->values, nt);
    multiply(&AT(first, nj), columns, w->drift, nt, restriction, stride, nt, nu, nt);
  }

  /* <J.n, xi> */
  if (w->data->power) {
    gram(w, w->facet_mass, w->trace_table, w->rule.weights, nt);
    restrict_to_facet(w, facet, ns, w->facet_mass);
    set_normal_moments(e, axis_normal, w->restricted, nt, &AT(first, 0), 1, columns);
  } else {
    FOR(a, dim) axis_normal[a] *= area;
    set_normal_moments(e, axis_normal, restriction, stride, &AT(first, 0), 1, columns);
  }
}

/* <tau U, W> on all facets, from the terms -<tau Uhat, W> with the restriction of U for Uhat. */
static void add_penalty_on_density(Work *w, Lanes *tensor, int columns) {
  const Element *e = w->element;
  const int nj = e->flux_size, nu = e->density_size, traces = e->facets * e->trace_size;
  multiply(w->product, nu, &AT(nj, nj + nu), columns, w->restriction, traces, nu, nu, traces);
  FOR(u, nu) FOR(v, nu) AT(nj + u, nj + v) -= w->product[u * nu + v];
}

static int tensor_rows(const Element *e) {
  return e->flux_size + e->density_size + e->facets * e->trace_size;
}

/* Only the blocks on the diagonal are sums or have gaps. The others are written once. */
static void clear_sums(const Element *e, Lanes *tensor, int columns) {
  const int ends[] = {0, e->flux_size, e->flux_size + e->density_size, tensor_rows(e)};
  FOR(block, 3) for (int i = ends[block]; i < ends[block + 1]; i++) {
    for (int j = ends[block]; j < ends[block + 1]; j++) AT(i, j) = splat(0);
    for (int j = ends[3]; j < columns; j++) AT(i, j) = splat(0);
  }
}

SHARED void assemble_group(Work *w, const int *group, Lanes *tensor, int columns) {
  const Element *e = w->element;
  gather_weight(w, group);
  gather_operator(w, group);
  clear_sums(e, tensor, columns);
  use_cell_rule(w, 1, w->table_size);
  gram(w, w->mass, w->table, w->rule.weights, e->scalar_size);
  add_constitutive_terms(w, tensor, columns);
  set_divergence_terms(w, tensor, columns);
  add_transport_terms(w, tensor, columns);
  FOR(facet, e->facets) set_facet_terms(w, facet, tensor, columns);
  add_penalty_on_density(w, tensor, columns);
}

int assemble_tensors(const Element *e, const CellData *data, int count, const int *cells,
                     int columns, double *interleaved) {
  Arena arena = {0};
  Work w = {.element = e, .data = data};
  reserve_work(&w, &arena, 0);
  Lanes *tensor = (Lanes *)interleaved;
  for (int first = 0; first < count && !arena.failed; first += LANES) {
    int group[LANES];
    select_group(count, cells, first, group);
    assemble_group(&w, group, tensor, columns);
    tensor += (size_t)tensor_rows(e) * columns;
  }
  return release(&arena);
}

/* assemble_tensors, subtract_rest if there is a profile, and condense. Each group goes through
 * all of them while it is in the processor's cache. */
int condense_affine(const Element *e, const CellData *data, const Condensation *plan,
                    const double *profile, const double *reaction, const double *amplitude,
                    int count, const int *cells, double *response) {
  const int rows = plan->rows, columns = plan->columns, sides = columns - rows;
  Arena arena = {0};
  Work w = {.element = e, .data = data};
  reserve_work(&w, &arena, 0);
  Lanes *tensor = reserve(&arena, (size_t)rows * columns);
  for (int first = 0; first < count && !arena.failed; first += LANES) {
    int group[LANES];
    select_group(count, cells, first, group);
    assemble_group(&w, group, tensor, columns);
    if (profile)
      subtract_rest(LANES, group, rows, columns, (double *)tensor, profile, reaction, amplitude);
    FOR(l, LANES) {
      const double *loads = plan->loads + (size_t)group[l] * plan->load_stride;
      FOR(u, e->density_size) FOR(s, sides) AT(e->flux_size + u, rows + s)[l] = -*loads++;
    }
    const int lanes = MIN(LANES, count - first);
    arena.failed = condense(plan, lanes, group, (double *)tensor, group, response);
  }
  return release(&arena);
}

/* w->product = (source, W). A few points at a time, whose table fits the first-level cache. */
static void integrate_source(Work *w, const Lanes *source, int size, int polynomials) {
  const int weighted = !w->element->conservative, nu = w->element->density_size;
  const int step = MAX(8, 256 / polynomials);
  place_cell_rule(w, weighted);
  const Rule whole = w->rule;
  FOR(u, nu) w->product[u] = splat(0);
  for (int first = 0; first < whole.size; first += step) {
    const int nq = MIN(step, whole.size - first);
    w->rule.size = nq, w->rule.weights = whole.weights + first;
    FOR(x, 3) w->rule.x[x] = whole.x[x] + first;
    finish_rule(w, weighted, w->volume, polynomials);
    evaluate(w, source, size);
    FOR(q, nq) w->values[q] *= w->rule.weights[q];
    FOR(u, nu) w->product[u] += dot(nq, w->table + u * nq, w->values);
  }
  w->rule = whole;
}

int assemble_loads(const Element *e, const CellData *data, const Field *source, int count,
                   const int *cells, double *loads) {
  Arena arena = {0};
  Work w = {.element = e, .data = data};
  reserve_work(&w, &arena, source->size);
  Lanes *coefficients = reserve(&arena, source->size);
  const int nu = e->density_size;
  const int polynomials = MAX(source->size, e->fitted ? nu : w.table_size);
  for (int first = 0; first < count && !arena.failed; first += LANES) {
    int group[LANES];
    select_group(count, cells, first, group);
    gather_weight(&w, group);
    gather(coefficients, source->values, source->size, group);
    if (is_orthonormal(&w))
      FOR(u, nu) w.product[u] = u < source->size ? w.volume * coefficients[u] : splat(0);
    else
      integrate_source(&w, coefficients, source->size, polynomials);
    FOR(l, LANES) FOR(u, nu) loads[(size_t)group[l] * nu + u] = w.product[u][l];
  }
  return release(&arena);
}

/* Values at the quadrature points of a cell and of its facets, and sums over them. */
#pragma once
#include "cell.h"

/* A polynomial at the cell's points. */
static inline Dual at_points(Cell *c, Dual coefficients) {
  return transposed_times(c->tape, c->e->points, c->e->table, coefficients);
}

/* Σ over the points of values times the first `count` polynomials. */
static inline Dual moments(Cell *c, int count, Dual values) {
  return times(c->tape, count, c->e->table, values);
}

/* Σ_j matrix[i][j] x[j] at each point, or the same for the transpose. */
static inline Vector transformed(Cell *c, const double *matrix[3][3], int transpose, Vector v) {
  const int dim = c->e->dim, points = v.x[0].size;
  Vector result;
  FOR(i, dim) {
    const double *row[3];
    double *value = numbers(c->tape, points);
    FOR(j, dim) row[j] = transpose ? matrix[j][i] : matrix[i][j];
    FOR(j, dim)
      FOR(q, points) value[q] += row[j][q] * v.x[j].value[q];
    result.x[i] = chain(c->tape, points, value, dim, v.x, row);
  }
  return result;
}

/* A Raviart-Thomas function at the points. On an affine cell, the map may act on coefficients. */
static inline Vector flux_at_points(Cell *c, Dual coefficients) {
  const Tables *e = c->e;
  const Dual scalars =
      transposed_times(c->tape, e->dim * e->scalar_size, e->flux_basis, coefficients);
  Vector v;
  FOR(a, e->dim) v.x[a] = part(c->tape, scalars, a * e->scalar_size, e->scalar_size);
  if (c->even) v = transformed(c, c->piola, 0, v);
  FOR(a, e->dim) v.x[a] = at_points(c, v.x[a]);
  return c->even ? v : transformed(c, c->piola, 0, v);
}

/* Σ over the points of (map v)·Q, for Q on the reference cell. */
static inline Dual flux_moments(Cell *c, const double *map[3][3], int transpose, Vector v) {
  const Tables *e = c->e;
  if (!c->even) v = transformed(c, map, transpose, v);
  FOR(a, e->dim) v.x[a] = moments(c, e->scalar_size, v.x[a]);
  if (c->even) v = transformed(c, map, transpose, v);
  return times(c->tape, e->flux_size, e->flux_basis, joined(c->tape, e->dim, v.x));
}

/* Facets are integrated over as the cell sees them, and `turn` leads to the shared orientation. */
static inline const double *turn(const Cell *c, int facet) {
  const int size = c->e->trace_size;
  return c->e->turns + c->model->orientation[c->index * c->e->facets + facet] * size * size;
}

static inline Dual at_facet_points(Cell *c, Dual modes) {
  return transposed_times(c->tape, c->e->facet_points, c->e->facet_table, modes);
}

static inline Dual facet_moments(Cell *c, const double *weights, Dual values) {
  return times(c->tape, c->e->trace_size, c->e->facet_table, weighted(c->tape, weights, values));
}

/* A polynomial of the cell at a facet's points. */
static inline Dual restricted(Cell *c, int facet, Dual coefficients) {
  const Tables *e = c->e;
  const double *table = e->side_table + facet * e->scalar_size * e->facet_points;
  return transposed_times(c->tape, e->facet_points, table, coefficients);
}

/* <Q·n, xi> [Q][mode] */
static inline const double *normal_moments(const Cell *c, int facet) {
  return c->e->outflows + facet * c->e->flux_size * c->e->trace_size;
}

static inline Dual less_its_mean(Cell *c, Dual coefficients) {
  double *mask = numbers(c->tape, coefficients.size);
  FOR(i, coefficients.size) mask[i] = i > 0;
  return weighted(c->tape, mask, coefficients);
}

static inline Dual potential_mean(Cell *c) { return part(c->tape, c->coefficients, 0, 1); }

/* Add factor × moments against the facet's polynomials to the rows of a field's trace. */
static inline void add_trace_rows(Cell *c, int field, int facet, double factor, Dual modes) {
  const int size = c->e->trace_size;
  modes = transposed_times(c->tape, size, turn(c, facet), modes);
  if (field) modes = times(c->tape, size, c->e->trace_basis, modes);
  add_rows(c, trace_at(c, field, facet), factor, modes);
}

/* One cell of a coupled problem, while its rows are built. */
#pragma once
#include "dual.h"

#pragma GCC visibility push(hidden)

enum { WEIGHTED, UPWIND, MONOTONE, BOX }; /* as in regimes.py */
enum { POTENTIAL_INPUTS = 4 }; /* after the densities: ψ and three components of E; then fluxes */

typedef struct {
  Dual x[3];
} Vector;

/* The outputs of a law at some points. */
typedef struct {
  const Law *law;
  const Dual *inputs;
  int row, points;
  const double *results; /* [output, then entry of the pattern][point] */
} LawValues;

/* One species in the cell. */
typedef struct {
  int index, present, kind;
  double sign, theta, sigma;
  Dual density;            /* u at the points */
  Dual amplitude;          /* the coefficients of Y */
  Dual delta, at_vertices; /* in a monotone cell: δ and u [vertex] */
  Dual at_nodes;           /* and u [facet][node] */
} Species;

typedef struct {
  Tape *tape;
  const Tables *e;
  const Coupled *model;
  const Iterate *state;
  size_t index;
  int width;    /* of a row */
  double *rows; /* [row][column], as in blocks.py */
  int stiff;    /* whether Poisson's rows hold the field's flux, or only what makes it */
  int even;     /* whether its Piola map is constant */
  const double *measure;
  const double *piola[3][3], *adjugate[3][3]; /* [x][axis], [axis][x]; repeated if constant */
  Dual potential;                             /* ψ's unknowns, then its traces */
  Dual coefficients;                          /* of the enriched ψ */
  Dual rise;                                  /* ψ less its mean, at the points */
  Dual trace_rise[6],
      trace_jump[6]; /* by facet: ψ̂ less its mean at the points; ψ's mean less that */
  Vector field;      /* -∇ψ, if it is needed */
  Species *species;
  LawValues laws;
} Cell;

/* Where a block starts in a row or a column. A trace's field is 0 for ψ, else 1 + species. */
static inline int flux_at(const Cell *c, int s) { return s * c->e->flux_size; }
static inline int density_at(const Cell *c, int s) {
  return flux_at(c, c->model->species) + s * c->e->density_size;
}
static inline int potential_at(const Cell *c) { return density_at(c, c->model->species); }
static inline int trace_at(const Cell *c, int field, int facet) {
  return potential_at(c) + c->e->density_size + (field * c->e->facets + facet) * c->e->trace_size;
}
static inline int loss_at(const Cell *c, int s) {
  return trace_at(c, 1 + c->model->species, 0) + s;
}
static inline int gain_at(const Cell *c, int s) { return loss_at(c, c->model->species + s); }
static inline int exchange_at(const Cell *c, int s, int facet) {
  return gain_at(c, c->model->species) + s * c->e->facets + facet;
}

static inline void add_rows(Cell *c, int first, double factor, Dual x) {
  add_to_rows(c->tape, factor, x, c->width, c->rows + (size_t)first * c->width);
}

static inline size_t facet_of(const Cell *c, int facet) {
  return c->model->cell_facets[c->index * c->e->facets + facet];
}

/* The coefficients of a trace, in the facet's shared orientation. */
static inline Dual trace_unknowns(Cell *c, int field, int facet) {
  const size_t place = facet_of(c, facet) * (1 + c->model->species) + field;
  const int size = c->e->trace_size;
  return unknowns(c->tape, trace_at(c, field, facet), size, c->state->traces + place * size);
}

static inline double facet_theta(const Cell *c, const Species *s, int facet) {
  return c->state->facet_theta[facet_of(c, facet) * c->model->species + s->index];
}

/* The logarithm of the cell's density over the trace's, where their levels differ. */
static inline double level_step(const Cell *c, const Species *s, int facet) {
  const Coupled *m = c->model;
  return m->levels[c->index * m->species + s->index] -
         m->facet_levels[facet_of(c, facet) * m->species + s->index];
}

/* v times a field's S, or its inverse; see shapes.py. v is at the points, or is one mean. */
Vector shaped(Cell *c, int field, int inverse, Vector v);

/* The outputs of a cell's law, in the order of description.py. */
LawValues evaluate(Tape *tape, const Law *law, int row, const Dual *inputs);
Dual output(Tape *tape, LawValues values, int index);
Dual weighted_output(Tape *tape, LawValues values, int index, const double *weights);
const double *output_slope(LawValues values, int index, int input); /* or null */
static inline Dual diffusivity(Cell *c, int s) { return output(c->tape, c->laws, s); }
static inline int storage_output(const Cell *c, int s) { return 2 * c->model->species + s; }
static inline int charge_output(const Cell *c) { return 3 * c->model->species; }
static inline Dual drift(Cell *c, int s, int x) {
  return output(c->tape, c->laws, charge_output(c) + 1 + s * c->e->dim + x);
}

void set_polynomial_density(Cell *c, Species *s);
Dual weighted_trace(Cell *c, const Species *s, int facet, double share);
Vector polynomial_flux(Cell *c, const Species *s);
void add_polynomial_rows(Cell *c, const Species *s, Dual lost);
void set_monotone_density(Cell *c, Species *s);
Vector monotone_flux(Cell *c, const Species *s);
void add_monotone_rows(Cell *c, const Species *s, Dual lost);
void add_box_rows(Cell *c);

#pragma GCC visibility pop

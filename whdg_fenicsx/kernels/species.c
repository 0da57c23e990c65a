/* The residuals of method/coupled/residuals.py in one cell, whose notation this follows.
 * dual.h differentiates them. */
#include <setjmp.h>

#include "cell.h"

/* A polynomial at the cell's points. */
static Dual at_points(Cell *c, Dual coefficients) {
  return transposed_times(c->tape, c->e->points, c->e->table, coefficients);
}

/* Σ over the points of values times the first `count` polynomials. */
static Dual moments(Cell *c, int count, Dual values) {
  return times(c->tape, count, c->e->table, values);
}

/* Σ_j matrix[i][j] x[j] at each point, or the same for the transpose. */
static Vector transformed(Cell *c, const double *matrix[3][3], int transpose, Vector v) {
  const int dim = c->e->dim, points = v.x[0].size;
  Vector result;
  FOR(i, dim) {
    const double *row[3];
    double *value = numbers(c->tape, points);
    FOR(j, dim) row[j] = transpose ? matrix[j][i] : matrix[i][j];
    FOR(j, dim) FOR(q, points) value[q] += row[j][q] * v.x[j].value[q];
    result.x[i] = chain(c->tape, points, value, dim, v.x, row);
  }
  return result;
}

/* A Raviart-Thomas function at the points. On an affine cell, the map may act on coefficients. */
static Vector flux_at_points(Cell *c, Dual coefficients) {
  const Tables *e = c->e;
  const int affine_cell = c->model->geometry_points == 1;
  const Dual scalars = transposed_times(c->tape, e->dim * e->scalar_size, e->flux_basis, coefficients);
  Vector v;
  FOR(a, e->dim) v.x[a] = part(c->tape, scalars, a * e->scalar_size, e->scalar_size);
  if (affine_cell) v = transformed(c, c->piola, 0, v);
  FOR(a, e->dim) v.x[a] = at_points(c, v.x[a]);
  return affine_cell ? v : transformed(c, c->piola, 0, v);
}

/* Σ over the points of (map v)·Q, for Q on the reference cell. */
static Dual flux_moments(Cell *c, const double *map[3][3], int transpose, Vector v) {
  const Tables *e = c->e;
  const int affine_cell = c->model->geometry_points == 1;
  if (!affine_cell) v = transformed(c, map, transpose, v);
  FOR(a, e->dim) v.x[a] = moments(c, e->scalar_size, v.x[a]);
  if (affine_cell) v = transformed(c, map, transpose, v);
  return times(c->tape, e->flux_size, e->flux_basis, joined(c->tape, e->dim, v.x));
}

/* Facets are integrated over as the cell sees them, and `turn` leads to the shared orientation. */
static const double *turn(const Cell *c, int facet) {
  const int size = c->e->trace_size;
  return c->e->turns + c->model->orientation[c->index * c->e->facets + facet] * size * size;
}

static Dual at_facet_points(Cell *c, Dual modes) {
  return transposed_times(c->tape, c->e->facet_points, c->e->facet_table, modes);
}

static Dual facet_moments(Cell *c, const double *weights, Dual values) {
  return times(c->tape, c->e->trace_size, c->e->facet_table, weighted(c->tape, weights, values));
}

/* A polynomial of the cell at a facet's points. */
static Dual restricted(Cell *c, int facet, Dual coefficients) {
  const Tables *e = c->e;
  const double *table = e->side_table + facet * e->scalar_size * e->facet_points;
  return transposed_times(c->tape, e->facet_points, table, coefficients);
}

/* <Q·n, xi> [Q][mode] */
static const double *normal_moments(const Cell *c, int facet) {
  return c->e->outflows + facet * c->e->flux_size * c->e->trace_size;
}

static Dual less_its_mean(Cell *c, Dual coefficients) {
  double *mask = numbers(c->tape, coefficients.size);
  FOR(i, coefficients.size) mask[i] = i > 0;
  return weighted(c->tape, mask, coefficients);
}

static Dual potential_mean(Cell *c) { return part(c->tape, c->coefficients, 0, 1); }

/* û exp(-s δ) = Ŷ exp((θ̂ - s) δ̂ - s (ψ̂'s mean - ψ's mean)) at a facet's points. */
static Dual weighted_trace(Cell *c, const Species *s, int facet, double share) {
  Tape *t = c->tape;
  const int size = c->e->trace_size;
  Dual modes = transposed_times(t, size, c->e->trace_basis, trace_unknowns(c, 1 + s->index, facet));
  const Dual amplitude = at_facet_points(c, times(t, size, turn(c, facet), modes));
  if (!s->sign) return affine(t, exp(level_step(c, s, facet)), amplitude, 0);
  const Dual jump = affine(t, s->sign * share, c->trace_jump[facet], level_step(c, s, facet));
  const double shape = s->sign * (facet_theta(c, s, facet) - share);
  const Dual exponent = shape ? combination(t, shape, c->trace_rise[facet], 1, jump) : jump;
  return product(t, amplitude, exponential(t, 1, exponent));
}

/* Add factor × moments against the facet's polynomials to the rows of a field's trace. */
static void add_trace_rows(Cell *c, int field, int facet, double factor, Dual modes) {
  const int size = c->e->trace_size;
  modes = transposed_times(c->tape, size, turn(c, facet), modes);
  if (field) modes = times(c->tape, size, c->e->trace_basis, modes);
  add_rows(c, trace_at(c, field, facet), factor, modes);
}

/* <max(-V·n, 0) (u - û), xi>, where `trace` is û exp(-s δ). */
static Dual upwinding(Cell *c, const Species *s, int facet, Dual velocity, Dual trace) {
  Tape *t = c->tape;
  const Dual outward = transposed_times(t, c->e->trace_size, normal_moments(c, facet), velocity);
  Dual inside = restricted(c, facet, s->amplitude);
  Dual inflow = at_least(t, 0, at_facet_points(c, affine(t, -1, outward, 0)));
  if (s->sign && s->kind == WEIGHTED) {
    const Dual rise = restricted(c, facet, less_its_mean(c, c->coefficients));
    const Dual jump = difference(t, c->trace_rise[facet], c->trace_jump[facet]);
    inside = product(t, inside, exponential(t, s->sign * (s->theta - 1), rise));
    inflow = product(t, inflow, exponential(t, s->sign, jump));
  }
  return facet_moments(c, c->e->facet_weights, product(t, inflow, difference(t, inside, trace)));
}

/* b = β + (1 - s) D ∇δ: the drift that the weight does not carry. Whether there is any. */
static int find_remainder(Cell *c, const Species *s, Dual D, Vector *b) {
  const int migrates = s->sign && s->kind == UPWIND, drifts = c->model->drifts[s->index];
  if (migrates || drifts) FOR(x, c->e->dim) {
    b->x[x] = drifts ? drift(c, s->index, x) : constants(c->tape, D.size, NULL);
    if (migrates) b->x[x] = combination(c->tape, 1, b->x[x], -s->sign, product(c->tape, D, c->field.x[x]));
  }
  return migrates || drifts;
}

/* (μ (J - b u) / D, Q) - (μ u, div Q) + <μ û, Q·n>
 * (div J, W) + <max(-V·n, 0) (u - û), W> + (lost, W)
 * <J·n + max(-V·n, 0) (u - û), xi> */
static void add_polynomial_rows(Cell *c, const Species *s, Dual lost) {
  Tape *t = c->tape;
  const Tables *e = c->e;
  const int flux = flux_at(c, s->index), balance = density_at(c, s->index);
  const double share = s->kind == WEIGHTED;
  const Dual J = unknowns(t, flux, e->flux_size, c->state->local + c->index * trace_at(c, 0, 0) + flux);
  const Dual D = diffusivity(c, s->index);
  Dual resistance = quotient(t, constants(t, e->points, c->measure), D);
  if (share && s->sign) resistance = product(t, exponential(t, -s->sign, c->rise), resistance);
  Vector b;
  const int upwinds = find_remainder(c, s, D, &b);
  size_t kept = t->used; /* Giving memory back keeps the work in the cache. */
  Vector friction = flux_at_points(c, J);
  FOR(x, e->dim) {
    if (upwinds) friction.x[x] = difference(t, friction.x[x], product(t, b.x[x], s->density));
    friction.x[x] = product(t, resistance, friction.x[x]);
  }
  add_rows(c, flux, 1, flux_moments(c, c->piola, 1, friction));
  t->used = kept;
  Dual pressure = s->amplitude; /* the moments of μ u = Y exp((θ - s) δ) */
  if (s->sign && s->theta != share) {
    const Dual shape = exponential(t, s->sign * (s->theta - share), c->rise);
    pressure = product(t, weighted(t, e->weights, at_points(c, pressure)), shape);
    pressure = moments(c, e->density_size, pressure);
  }
  add_rows(c, flux, -1, times(t, e->flux_size, e->divergence, pressure));
  add_rows(c, balance, 1, transposed_times(t, e->density_size, e->divergence, J));
  lost = moments(c, e->density_size, lost);
  add_rows(c, balance, 1, lost);
  add_rows(c, loss_at(c, s->index), 1, part(t, lost, 0, 1));

  t->used = kept;
  Dual velocity = {0};
  if (upwinds) {
    FOR(x, e->dim) b.x[x] = weighted(t, e->weights, b.x[x]);
    velocity = flux_moments(c, c->adjugate, 0, b);
  }
  kept = t->used;
  FOR(facet, e->facets) {
    t->used = kept;
    const Dual trace = weighted_trace(c, s, facet, share);
    const double *normal = normal_moments(c, facet);
    add_rows(c, flux, 1, times(t, e->flux_size, normal, facet_moments(c, e->facet_weights, trace)));
    add_trace_rows(c, 1 + s->index, facet, 1, transposed_times(t, e->trace_size, normal, J));
    if (!upwinds) continue;
    const Dual penalty = upwinding(c, s, facet, velocity, trace);
    const double *restriction = e->restrictions + facet * e->density_size * e->trace_size;
    add_rows(c, balance, 1, times(t, e->density_size, restriction, penalty));
    add_trace_rows(c, 1 + s->index, facet, 1, penalty);
  }
}

static void add_species_rows(Cell *c, const Species *s) {
  Tape *t = c->tape;
  const Tables *e = c->e;
  const int i = s->index, count = c->model->species;
  if (!s->present || s->kind >= MONOTONE) { /* J and Y stay zero */
    add_rows(c, flux_at(c, i), 1, unknowns(t, flux_at(c, i), e->flux_size, NULL));
    add_rows(c, density_at(c, i), 1, unknowns(t, density_at(c, i), e->density_size, NULL));
  }
  if (!s->present) return;
  /* lost = (loss + rate (storage - held)) dx */
  Dual lost = weighted_output(t, c->laws, count + i, c->measure);
  if (c->state->held) {
    const Dual held = constants(t, e->points, c->state->held + (c->index * count + i) * e->points);
    const Dual stored = output(t, c->laws, storage_output(c, i));
    const Dual gained = weighted(t, c->measure, difference(t, stored, held));
    add_rows(c, gain_at(c, i), 1, summed(t, gained));
    lost = combination(t, 1, lost, c->state->rate, gained);
  }
  (s->kind >= MONOTONE ? add_monotone_rows : add_polynomial_rows)(c, s, lost);
}

/* The hybrid mixed form of -div ε ∇ψ, less (ρ, Ψ) for the enriched test function Ψ. */
static void add_poisson_rows(Cell *c) {
  const int size = c->potential.size, scalars = c->e->scalar_size;
  const double *stiffness = c->model->stiffness + c->index * size * size;
  add_rows(c, potential_at(c), 1, times(c->tape, size, stiffness, c->potential));
  FOR(i, c->model->species) if (c->species[i].kind == BOX) return add_box_rows(c);
  const Dual charges = moments(c, scalars, charge(c));
  const double *enrichment = c->model->enrichment + c->index * scalars * size;
  add_rows(c, potential_at(c), -1, transposed_times(c->tape, size, enrichment, charges));
}

/* -∇ψ in the mixed form, as coefficients of Q. */
static Dual field_coefficients(Cell *c) {
  const size_t size = c->e->flux_size * c->potential.size;
  return times(c->tape, c->e->flux_size, c->model->field + c->index * size, c->potential);
}

static Dual *blank_inputs(Cell *c, int points) {
  const int count = c->model->species + POTENTIAL_INPUTS;
  Dual *inputs = (Dual *)numbers(c->tape, count * sizeof(Dual) / sizeof(double));
  inputs[0] = constants(c->tape, points, NULL);
  FOR(i, count) inputs[i] = inputs[0];
  return inputs;
}

/* -<g, xi>, for the flux g that a boundary law gives. Poisson's rows hold minus the flux. */
static void add_wall_rows(Cell *c, const Wall *wall, int facet, int row) {
  Tape *t = c->tape;
  const Tables *e = c->e;
  const int count = c->model->species, points = e->facet_points;
  const double unit = c->model->thermal_voltage;
  if (wall->field && !c->species[wall->field - 1].present) return;
  Dual *inputs = blank_inputs(c, points);
  FOR(i, count) if (c->species[i].present) inputs[i] = weighted_trace(c, c->species + i, facet, 0);
  if (c->model->stiffness) {
    const Dual mean = difference(t, potential_mean(c), c->trace_jump[facet]);
    inputs[count] = combination(t, unit, c->trace_rise[facet], unit, mean);
  }
  if (wall->law.reads_field) FOR(x, e->dim) {
    const double *table = wall->fluxes + (size_t)(row * e->dim + x) * points * e->flux_size;
    inputs[count + 1 + x] = affine(t, unit, times(t, points, table, field_coefficients(c)), 0);
  }
  const Dual flux = output(t, evaluate(t, &wall->law, row, count + POTENTIAL_INPUTS, inputs), 0);
  const Dual modes = facet_moments(c, wall->measure + (size_t)row * points, flux);
  add_trace_rows(c, wall->field, facet, wall->field ? -1 : 1, modes);
  if (wall->field) add_rows(c, loss_at(c, wall->field - 1), 1, part(t, modes, 0, 1));
}

static void set_geometry(Cell *c) {
  const int dim = c->e->dim, own = c->model->geometry_points, size = own > 1 ? own : c->e->scalar_size;
  c->measure = c->model->measure + c->index * c->e->points;
  FOR(i, dim) FOR(j, dim) {
    double *piola = numbers(c->tape, 2 * size), *adjugate = piola + size;
    FOR(q, size) {
      const size_t place = ((c->index * own + (own > 1) * q) * dim + i) * dim + j;
      piola[q] = c->model->piola[place], adjugate[q] = c->model->adjugate[place];
    }
    c->piola[i][j] = piola, c->adjugate[i][j] = adjugate;
  }
}

static void set_potential(Cell *c, int needs_field) {
  Tape *t = c->tape;
  const Tables *e = c->e;
  const int size = e->density_size + e->facets * e->trace_size;
  const double *local = c->state->local + c->index * trace_at(c, 0, 0);
  Dual parts[1 + e->facets];
  parts[0] = unknowns(t, potential_at(c), e->density_size, local + potential_at(c));
  FOR(facet, e->facets) parts[1 + facet] = trace_unknowns(c, 0, facet);
  c->potential = joined(t, 1 + e->facets, parts);
  const double *enrichment = c->model->enrichment + c->index * e->scalar_size * size;
  c->coefficients = times(t, e->scalar_size, enrichment, c->potential);
  c->rise = at_points(c, less_its_mean(c, c->coefficients));
  FOR(facet, e->facets) {
    const Dual modes = times(t, e->trace_size, turn(c, facet), less_its_mean(c, parts[1 + facet]));
    c->trace_rise[facet] = at_facet_points(c, modes);
    c->trace_jump[facet] = difference(t, potential_mean(c), part(t, parts[1 + facet], 0, 1));
  }
  if (!needs_field) return;
  c->field = flux_at_points(c, field_coefficients(c));
  if (c->model->softness) FOR(x, e->dim)
    c->field.x[x] = weighted(t, c->model->softness + c->index * e->points, c->field.x[x]);
}

/* u = Y exp(θ δ) */
static void set_density(Cell *c, Species *s) {
  Tape *t = c->tape;
  const int at = density_at(c, s->index);
  if (s->kind >= MONOTONE) return set_monotone_density(c, s);
  s->amplitude = unknowns(t, at, c->e->density_size, c->state->local + c->index * trace_at(c, 0, 0) + at);
  s->density = at_points(c, s->amplitude);
  if (s->sign && s->theta) s->density = product(t, s->density, exponential(t, s->sign * s->theta, c->rise));
}

static void linearise_cell(Cell *c) {
  Tape *t = c->tape;
  const Coupled *m = c->model;
  const int count = m->species;
  const Law *law = m->laws;
  while (law->rows[c->index] < 0) law++;
  Species species[count];
  int needs_field = law->reads_field;
  FOR(i, count) {
    const size_t at = c->index * count + i;
    species[i] = (Species){i, m->present[at], c->state->kinds[at], m->signs[i], c->state->theta[at], c->state->sigma[at]};
    needs_field |= species[i].sign && species[i].kind == UPWIND;
  }
  c->species = species;
  set_geometry(c);
  Dual *inputs = blank_inputs(c, c->e->points);
  if (m->stiffness) set_potential(c, needs_field);
  FOR(i, count) if (species[i].present) {
    set_density(c, species + i);
    inputs[i] = species[i].density;
  }
  if (law->reads_potential)
    inputs[count] = combination(t, m->thermal_voltage, c->rise, m->thermal_voltage, potential_mean(c));
  if (law->reads_field) FOR(x, c->e->dim) inputs[count + 1 + x] = affine(t, m->thermal_voltage, c->field.x[x], 0);
  c->laws = evaluate(t, law, law->rows[c->index], count + POTENTIAL_INPUTS, inputs);

  const size_t kept = t->used;
  FOR(i, count) add_species_rows(c, species + i), t->used = kept;
  if (m->stiffness) add_poisson_rows(c), t->used = kept;
  FOR(w, m->wall_count) FOR(facet, c->e->facets) {
    const int row = m->walls[w].law.rows[c->index * c->e->facets + facet];
    if (row >= 0) add_wall_rows(c, m->walls + w, facet, row), t->used = kept;
  }
}

static int fits(Cell *c, int height) {
  jmp_buf when_full;
  c->tape->when_full = &when_full, c->tape->used = 0;
  if (setjmp(when_full)) return 0;
  memset(c->rows, 0, sizeof(double) * height * c->width);
  linearise_cell(c);
  return 1;
}

static int starts_field(const Cell *c, int column) {
  FOR(s, c->model->species)
    if (column == flux_at(c, s) || column == density_at(c, s) || column == trace_at(c, 1 + s, 0)) return 1;
  return column == potential_at(c);
}

int linearise_cells(const Tables *tables, const Coupled *model, const Iterate *state, int count,
                    const int *cells, int height, int width, double *tensors) {
  int starts[width], places[width];
  Tape tape = {.starts = starts, .places = places, .capacity = 1 << 22};
  const Cell layout = {.e = tables, .model = model};
  FOR(column, width - 1) {
    if (starts_field(&layout, column) || column - starts[tape.chunks - 1] == LANES)
      starts[tape.chunks++] = column;
    places[column] = (tape.chunks - 1) * LANES + column - starts[tape.chunks - 1];
  }
  tape.memory = aligned_alloc(64, tape.capacity);
  for (size_t i = 0; i < (size_t)count && tape.memory; i++) {
    Cell cell = {&tape, tables, model, state, cells[i], width, tensors + i * height * width};
    while (tape.memory && !fits(&cell, height)) {
      free(tape.memory);
      tape.memory = aligned_alloc(64, tape.capacity *= 4);
    }
  }
  const int failed = !tape.memory;
  free(tape.memory);
  return failed;
}

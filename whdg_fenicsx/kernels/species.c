/* The tensor of one cell of a coupled problem: its laws, Poisson's equation and the boundary laws.
 * polynomial.c and monotone.c add the fluxes, and dual.h differentiates everything. */
#include <setjmp.h>

#include "integrals.h"

Vector shaped(Cell *c, int field, int inverse, Vector v) {
  const Coupled *m = c->model;
  if (!m->shapes) return v;
  const int dim = c->e->dim, size = v.x[0].size, own = m->shape_points;
  const double *entries =
      m->shapes + ((c->index * (1 + m->species) + field) * 2 + inverse) * dim * dim * own;
  const double *matrix[3][3];
  FOR(i, dim)
    FOR(j, dim) {
      const double *entry = entries + (i * dim + j) * own;
      double mean = entry[0], *values = numbers(c->tape, size);
      if (own > size) {
        mean = 0;
        FOR(q, own) mean += c->e->weights[q] * entry[q];
      }
      FOR(q, size) values[q] = own == size ? entry[q] : mean;
      matrix[i][j] = values;
    }
  return transformed(c, matrix, 0, v);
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

/* ψ's unknowns less its mean in the cell, which makes no field, but would add its round-off. */
static Dual levelled_potential(Cell *c) {
  Dual levelled = c->potential;
  double *values = numbers(c->tape, levelled.size);
  memcpy(values, levelled.value, sizeof(double) * levelled.size);
  FOR(facet, c->e->facets) values[c->e->density_size + facet * c->e->trace_size] -= values[0];
  values[0] = 0;
  levelled.value = values;
  return levelled;
}

/* The hybrid mixed form of -div ε ∇ψ, less (ρ, Ψ) for the enriched test function Ψ. */
static void add_poisson_rows(Cell *c) {
  const int size = c->potential.size, scalars = c->e->scalar_size;
  const double *stiffness = c->model->stiffness + c->index * size * size;
  if (c->stiff)
    add_rows(c, potential_at(c), 1, times(c->tape, size, stiffness, levelled_potential(c)));
  FOR(i, c->model->species)
    if (c->species[i].kind == BOX) return add_box_rows(c);
  const Dual charges =
      moments(c, scalars, weighted_output(c->tape, c->laws, charge_output(c), c->measure));
  const double *enrichment = c->model->enrichment + c->index * scalars * size;
  add_rows(c, potential_at(c), -1, transposed_times(c->tape, size, enrichment, charges));
}

/* -∇ψ in the mixed form, as coefficients of Q. */
static Dual field_coefficients(Cell *c) {
  const size_t size = c->e->flux_size * c->potential.size;
  return times(c->tape, c->e->flux_size, c->model->field + c->index * size, c->potential);
}

static Dual *blank_inputs(Cell *c, const Law *law, int points) {
  Dual *inputs = (Dual *)numbers(c->tape, law->inputs * sizeof(Dual) / sizeof(double));
  inputs[0] = constants(c->tape, points, NULL);
  FOR(i, law->inputs) inputs[i] = inputs[0];
  return inputs;
}

/* -<g, xi>, for the flux g that a boundary law gives. Poisson's rows hold minus the flux. */
static void add_wall_rows(Cell *c, const Wall *wall, int facet, int row) {
  Tape *t = c->tape;
  const Tables *e = c->e;
  const int count = c->model->species, points = e->facet_points;
  const double unit = c->model->thermal_voltage;
  if (wall->field && !c->species[wall->field - 1].present) return;
  Dual *inputs = blank_inputs(c, &wall->law, points);
  FOR(i, count)
    if (c->species[i].present) inputs[i] = weighted_trace(c, c->species + i, facet, 0);
  if (c->model->stiffness) {
    const Dual mean = difference(t, potential_mean(c), c->trace_jump[facet]);
    inputs[count] = combination(t, unit, c->trace_rise[facet], unit, mean);
  }
  if (wall->law.reads_field)
    FOR(x, e->dim) {
      const double *table = wall->fluxes + (size_t)(row * e->dim + x) * points * e->flux_size;
      inputs[count + 1 + x] = affine(t, unit, times(t, points, table, field_coefficients(c)), 0);
    }
  const Dual flux = output(t, evaluate(t, &wall->law, row, inputs), 0);
  const Dual modes = facet_moments(c, wall->measure + (size_t)row * points, flux);
  add_trace_rows(c, wall->field, facet, wall->field ? -1 : 1, modes);
  if (!wall->field) return;
  const int s = wall->field - 1;
  add_rows(c, wall->exchanges ? exchange_at(c, s, facet) : loss_at(c, s), 1, part(t, modes, 0, 1));
}

static void set_geometry(Cell *c) {
  const int dim = c->e->dim, *rows = c->model->map_rows + 2 * c->index;
  c->even = rows[1] == 1;
  const int size = c->even ? c->e->scalar_size : rows[1];
  c->measure = c->model->measure + c->index * c->e->points;
  FOR(i, dim)
    FOR(j, dim) {
      double *piola = numbers(c->tape, 2 * size), *adjugate = piola + size;
      FOR(q, size) {
        const size_t place = (((size_t)rows[0] + !c->even * q) * dim + i) * dim + j;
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
  c->field = shaped(c, 0, 1, flux_at_points(c, field_coefficients(c)));
  if (c->model->softness)
    FOR(x, e->dim)
      c->field.x[x] = weighted(t, c->model->softness + c->index * e->points, c->field.x[x]);
}

static void set_flux_inputs(Cell *c, const Law *law, Dual *inputs) {
  FOR(i, c->model->species) {
    const Species *s = c->species + i;
    if (!s->present) continue;
    /* A monotone cell's flux takes the diffusivity, which the fluxes do not change. */
    if (s->kind >= MONOTONE && !c->laws.law)
      c->laws = evaluate(c->tape, law, law->rows[c->index], inputs);
    const Vector flux = (s->kind >= MONOTONE ? monotone_flux : polynomial_flux)(c, s);
    FOR(x, c->e->dim) inputs[c->model->species + POTENTIAL_INPUTS + 3 * i + x] = flux.x[x];
  }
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
    species[i] = (Species){i,           m->present[at],      c->state->kinds[at],
                           m->signs[i], c->state->theta[at], c->state->sigma[at]};
    needs_field |= species[i].sign && species[i].kind == UPWIND;
  }
  c->species = species;
  set_geometry(c);
  Dual *inputs = blank_inputs(c, law, c->e->points);
  if (m->stiffness) set_potential(c, needs_field);
  FOR(i, count)
    if (species[i].present) {
      (species[i].kind >= MONOTONE ? set_monotone_density : set_polynomial_density)(c, species + i);
      inputs[i] = species[i].density;
    }
  if (law->reads_potential)
    inputs[count] =
        combination(t, m->thermal_voltage, c->rise, m->thermal_voltage, potential_mean(c));
  if (law->reads_field)
    FOR(x, c->e->dim) inputs[count + 1 + x] = affine(t, m->thermal_voltage, c->field.x[x], 0);
  if (law->reads_flux && !c->state->blind) set_flux_inputs(c, law, inputs);
  c->laws = evaluate(t, law, law->rows[c->index], inputs);

  const size_t kept = t->used;
  FOR(i, count) add_species_rows(c, species + i), t->used = kept;
  if (m->stiffness) add_poisson_rows(c), t->used = kept;
  FOR(w, m->wall_count)
    FOR(facet, c->e->facets) {
      const int row = m->walls[w].law.rows[c->index * c->e->facets + facet];
      if (row >= 0) add_wall_rows(c, m->walls + w, facet, row), t->used = kept;
    }
}

static int fits(Cell *c, int height) {
  jmp_buf when_full;
  c->tape->when_full = &when_full, c->tape->used = 0, c->laws.law = NULL;
  if (setjmp(when_full)) return 0;
  memset(c->rows, 0, sizeof(double) * height * c->width);
  linearise_cell(c);
  return 1;
}

static int starts_field(const Cell *c, int column) {
  FOR(s, c->model->species)
    if (column == flux_at(c, s) || column == density_at(c, s) || column == trace_at(c, 1 + s, 0))
      return 1;
  return column == potential_at(c);
}

int linearise_cells(const Tables *tables, const Coupled *model, const Iterate *state, int count,
                    const int *cells, int height, int width, int stiff, double *tensors) {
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
    Cell cell = {&tape, tables, model, state, cells[i], width, tensors + i * height * width, stiff};
    while (tape.memory && !fits(&cell, height)) {
      free(tape.memory);
      tape.memory = aligned_alloc(64, tape.capacity *= 4);
    }
  }
  const int failed = !tape.memory;
  free(tape.memory);
  return failed;
}

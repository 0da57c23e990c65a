/* The weighted and the upwind cells: the forms of method/coupled/residuals.py, in its notation. */
#include "integrals.h"

/* u = Y exp(θ δ) */
void set_polynomial_density(Cell *c, Species *s) {
  Tape *t = c->tape;
  const int at = density_at(c, s->index);
  s->amplitude =
      unknowns(t, at, c->e->density_size, c->state->local + c->index * trace_at(c, 0, 0) + at);
  s->density = at_points(c, s->amplitude);
  if (s->sign && s->theta)
    s->density = product(t, s->density, exponential(t, s->sign * s->theta, c->rise));
}

static Dual flux_unknowns(Cell *c, const Species *s) {
  const int at = flux_at(c, s->index);
  const double *local = c->state->local + c->index * trace_at(c, 0, 0);
  return unknowns(c->tape, at, c->e->flux_size, local + at);
}

Vector polynomial_flux(Cell *c, const Species *s) { return flux_at_points(c, flux_unknowns(c, s)); }

/* û exp(-s δ) = Ŷ exp((θ̂ - s) δ̂ - s (ψ̂'s mean - ψ's mean)) at a facet's points. */
Dual weighted_trace(Cell *c, const Species *s, int facet, double share) {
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

/* b = β + (1 - s) D S ∇δ: the drift that the weight does not carry. Whether there is any. */
static int find_remainder(Cell *c, const Species *s, Dual D, Vector *b) {
  const int migrates = s->sign && s->kind == UPWIND, drifts = c->model->drifts[s->index];
  const Vector pull = migrates ? shaped(c, 1 + s->index, 0, c->field) : c->field;
  if (migrates || drifts)
    FOR(x, c->e->dim) {
      b->x[x] = drifts ? drift(c, s->index, x) : constants(c->tape, D.size, NULL);
      if (migrates)
        b->x[x] = combination(c->tape, 1, b->x[x], -s->sign, product(c->tape, D, pull.x[x]));
    }
  return migrates || drifts;
}

/* The trace, in the same terms, that a cell sees before a barrier. */
static Dual before_barrier(Cell *c, const Species *s, int facet, Dual J, Dual trace) {
  Tape *t = c->tape;
  const Tables *e = c->e;
  const int row =
      c->model->barrier_rows[(c->index * c->model->species + s->index) * e->facets + facet];
  if (row < 0) return trace;
  const Dual outward = transposed_times(t, e->trace_size, normal_moments(c, facet), J);
  Dual rise =
      weighted(t, c->model->barriers + (size_t)row * e->facet_points, at_facet_points(c, outward));
  if (s->sign && s->kind == WEIGHTED) {
    const Dual jump = difference(t, c->trace_rise[facet], c->trace_jump[facet]);
    rise = product(t, rise, exponential(t, -s->sign, jump));
  }
  return combination(t, 1, trace, 1, rise);
}

/* (μ S⁻¹ (J - b u) / D, Q) - (μ u, div Q) + <μ û, Q·n>
 * (div J, W) + <max(-V·n, 0) (u - û), W> + (lost, W)
 * <J·n + max(-V·n, 0) (u - û), xi> */
void add_polynomial_rows(Cell *c, const Species *s, Dual lost) {
  Tape *t = c->tape;
  const Tables *e = c->e;
  const int flux = flux_at(c, s->index), balance = density_at(c, s->index);
  const double share = s->kind == WEIGHTED;
  const Dual J = flux_unknowns(c, s);
  const Dual D = diffusivity(c, s->index);
  Dual resistance = quotient(t, constants(t, e->points, c->measure), D);
  if (share && c->state->drag)
    resistance = combination(t, 1, resistance, c->state->drag,
                             weighted(t, c->measure, at_least(t, 0, s->density)));
  if (share && s->sign) resistance = product(t, exponential(t, -s->sign, c->rise), resistance);
  Vector b;
  const int upwinds = find_remainder(c, s, D, &b);
  size_t kept = t->used; /* Giving memory back keeps the work in the cache. */
  Vector friction = flux_at_points(c, J);
  FOR(x, e->dim) {
    if (upwinds) friction.x[x] = difference(t, friction.x[x], product(t, b.x[x], s->density));
    friction.x[x] = product(t, resistance, friction.x[x]);
  }
  add_rows(c, flux, 1, flux_moments(c, c->piola, 1, shaped(c, 1 + s->index, 1, friction)));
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
    const Dual trace = before_barrier(c, s, facet, J, weighted_trace(c, s, facet, share));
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

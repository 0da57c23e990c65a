/* The cells of lowest order: Scharfetter-Gummel along their edges, and the box method.
 *
 * A facet's own copy of a vertex is a node. λ are the hat functions, and I interpolates with them.
 */
#include "cell.h"

/* The rate of exchange between a vertex and its nodes, over that along all the cell's edges. */
static const double NODE_TIGHTNESS = 3e2;
/* The penalty on a potential's trace that is not continuous and linear, over the stiffness. */
static const double TRACE_TIGHTNESS = 1e6;

static const int *vertex_of_nodes(const Cell *c) {
  return c->model->vertex_of_nodes + c->index * c->e->facets * c->e->nodes;
}

static Dual interpolated(Cell *c, Dual at_vertices) {
  return transposed_times(c->tape, c->e->points, c->e->hats, at_vertices);
}

/* δ at the vertices less the greatest of them, so that its exponential cannot overflow. */
static Dual below_top(Cell *c, const Species *s) {
  double top = -INFINITY;
  FOR(v, c->e->vertices) top = MAX(top, s->delta.value[v]);
  return affine(c->tape, 1, s->delta, -top);
}

/* u = Ŷ exp(θ̂ δ̂ + σ (the cell's ψ - the facet's)) at a facet's nodes. */
static Dual node_densities(Cell *c, const Species *s, int facet) {
  Tape *t = c->tape;
  const Tables *e = c->e;
  const Dual amplitudes = part(t, trace_unknowns(c, 1 + s->index, facet), 0, e->nodes);
  if (!s->sign) return affine(t, exp(level_step(c, s, facet)), amplitudes, 0);
  const Dual psi = trace_unknowns(c, 0, facet);
  const Dual rise =
      transposed_times(t, e->nodes, e->node_table + e->nodes, part(t, psi, 1, e->trace_size - 1));
  const Dual jump =
      combination(t, 1, picked(t, s->delta, e->nodes, vertex_of_nodes(c) + facet * e->nodes),
                  s->sign, c->trace_jump[facet]);
  const Dual exponent =
      combination(t, s->sign * (facet_theta(c, s, facet) - s->sigma), rise, s->sigma, jump);
  return product(t, amplitudes, exponential(t, 1, affine(t, 1, exponent, level_step(c, s, facet))));
}

/* A vertex has the mean of its nodes, and between them
 * u = I(u) exp(θ I(δ) + σ (δ - I(δ))) / I(exp(θ δ)). */
void set_monotone_density(Cell *c, Species *s) {
  Tape *t = c->tape;
  const Tables *e = c->e;
  const int nodes = e->facets * e->nodes;
  s->delta = constants(t, e->vertices, NULL);
  if (s->sign) {
    const Dual shape = affine(t, s->sign, part(t, c->coefficients, 1, e->scalar_size - 1), 0);
    s->delta = transposed_times(t, e->vertices, e->vertex_table + e->vertices, shape);
  }
  Dual on_facets[e->facets];
  FOR(facet, e->facets) on_facets[facet] = node_densities(c, s, facet);
  s->at_nodes = joined(t, e->facets, on_facets);
  double *averages = numbers(t, e->vertices * nodes);
  FOR(n, nodes) averages[vertex_of_nodes(c)[n] * nodes + n] = 1.0 / e->dim;
  s->at_vertices = times(t, e->vertices, averages, s->at_nodes);
  s->density = interpolated(c, s->at_vertices);
  if (!s->sign) return;
  const Dual lowered = below_top(c, s);
  const Dual bulge = combination(t, s->sign, c->rise, -1, interpolated(c, s->delta));
  const Dual shape =
      exponential(t, 1, combination(t, s->theta, interpolated(c, lowered), s->sigma, bulge));
  s->density = product(t, s->density,
                       quotient(t, shape, interpolated(c, exponential(t, s->theta, lowered))));
}

static Dual cell_mean(Cell *c, Dual values) { return times(c->tape, 1, c->e->weights, values); }

static double volume(const Cell *c) {
  double sum = 0;
  FOR(q, c->e->points) sum += c->measure[q];
  return sum;
}

/* The harmonic mean of a given D. One that follows the density may vanish, and its plain mean
 * gives the flux of Kirchhoff's transform. */
static Dual mean_diffusivity(Cell *c, const Species *s) {
  Tape *t = c->tape;
  const Dual D = diffusivity(c, s->index), one = affine(t, 0, constants(t, 1, NULL), 1);
  FOR(i, c->model->species)
    if (output_slope(c->laws, s->index, i)) return at_least(t, 0, cell_mean(c, D));
  return quotient(t, one, cell_mean(c, quotient(t, one, D)));
}

static Dual edge_flows(Cell *c, const Species *s, Dual rates) {
  return product(c->tape, rates, picked(c->tape, s->at_vertices, c->e->edges, c->e->edge_starts));
}

/* The lesser of an edge's two flows is what D u is in a weighted cell; see drag.py. */
static Dual with_drag(Cell *c, const Species *s, Dual rates) {
  const int count = c->e->edges;
  const Dual flows = edge_flows(c, s, rates);
  int lesser[count];
  FOR(i, count) {
    const int back = (i + count / 2) % count;
    lesser[i] = flows.value[i] < flows.value[back] ? i : back;
  }
  const Dual conductivity = at_least(c->tape, 0, picked(c->tape, flows, count, lesser));
  return quotient(c->tape, rates, affine(c->tape, c->state->drag, conductivity, 1));
}

/* From vertex i to vertex j flows D ω B(δ_i - δ_j - β·(x_j - x_i) / D) u_i. These are the factors
 * on u_i [edge], for both ways along each edge. */
static Dual edge_rates(Cell *c, const Species *s) {
  Tape *t = c->tape;
  const Tables *e = c->e;
  Dual D = mean_diffusivity(c, s);
  Dual climbs = difference(t, picked(t, s->delta, e->edges, e->edge_starts),
                           picked(t, s->delta, e->edges, e->edge_ends));
  if (c->model->drifts[s->index]) {
    Vector mean; /* with the girth, so that a radial flow is the same through every cell */
    FOR(x, e->dim)
      mean.x[x] = affine(t, 1 / volume(c), times(t, 1, c->measure, drift(c, s->index, x)), 0);
    mean = shaped(c, 1 + s->index, 1, mean);
    const double *vectors = c->model->edge_vectors + c->index * e->edges * e->dim;
    const Dual along = times(t, e->edges, vectors, joined(t, e->dim, mean.x));
    double least = 1e-150;
    FOR(i, e->edges) least = MAX(least, 1e-14 * fabs(along.value[i]));
    D = at_least(t, least, D);
    climbs = difference(t, climbs, quotient(t, along, D));
  }
  Dual rates = product(t, D, bernoulli(t, climbs));
  if (c->state->drag) rates = with_drag(c, s, rates);
  const size_t first = (c->index * c->model->species + s->index) * e->edges;
  return weighted(t, c->model->conductances + first, rates);
}

static Dual at_all_points(Cell *c, Dual values, int index) {
  int indices[c->e->points];
  FOR(q, c->e->points) indices[q] = index;
  return picked(c->tape, values, c->e->points, indices);
}

/* The mean flux: Σ flow × edge over the cell's volume. */
Vector monotone_flux(Cell *c, const Species *s) {
  Tape *t = c->tape;
  const Tables *e = c->e;
  const double *vectors = c->model->edge_vectors + c->index * e->edges * e->dim;
  const Dual flows = affine(t, 1 / volume(c), edge_flows(c, s, edge_rates(c, s)), 0);
  const Dual mean = transposed_times(t, e->dim, vectors, flows);
  Vector flux;
  FOR(x, e->dim) flux.x[x] = at_all_points(c, mean, x);
  return flux;
}

/* The share λ_v exp(δ_v) / I(exp δ) of what a point loses goes to vertex v: to the downstream
 * ones, as the drift would take it. */
static Dual vertex_losses(Cell *c, const Species *s, Dual lost) {
  Tape *t = c->tape;
  const Dual factors = exponential(t, 1, below_top(c, s));
  return product(t, factors,
                 times(t, c->e->vertices, c->e->hats, quotient(t, lost, interpolated(c, factors))));
}

/* What a vertex gains by its edges and does not lose leaves through its nodes. Those are joined to
 * it so tightly that all cells around a vertex share one electrochemical potential there. */
void add_monotone_rows(Cell *c, const Species *s, Dual lost) {
  Tape *t = c->tape;
  const Tables *e = c->e;
  const int nodes = e->facets * e->nodes;
  add_rows(c, loss_at(c, s->index), 1, summed(t, lost));
  const Dual rates = edge_rates(c, s), flows = edge_flows(c, s, rates);
  double *incidence = numbers(t, e->vertices * e->edges);
  FOR(i, e->edges)
    incidence[e->edge_starts[i] * e->edges + i]--, incidence[e->edge_ends[i] * e->edges + i]++;
  const Dual gains =
      difference(t, times(t, e->vertices, incidence, flows), vertex_losses(c, s, lost));

  /* This joins the nodes where nothing diffuses. The solution hardly depends on its size, so
   * Newton's method does not need its derivative. */
  double storing = 0;
  const double *capacity = output_slope(c->laws, storage_output(c, s->index), s->index);
  if (capacity)
    FOR(q, e->points) storing += c->state->rate * c->measure[q] * fabs(capacity[q]);
  Dual gaps = difference(t, picked(t, s->at_vertices, nodes, vertex_of_nodes(c)), s->at_nodes);
  if (c->state->drag) { /* or else a vertex with its nodes would float */
    const Dual densities = at_least(t, 0, picked(t, s->at_vertices, nodes, vertex_of_nodes(c)));
    const Dual conductivity = product(t, mean_diffusivity(c, s), densities);
    gaps = quotient(t, gaps, affine(t, c->state->drag, conductivity, 1));
  }
  const Dual outflows =
      combination(t, 1.0 / e->dim, picked(t, gains, nodes, vertex_of_nodes(c)), NODE_TIGHTNESS,
                  product(t, affine(t, 1, summed(t, rates), storing), gaps));
  FOR(facet, e->facets)
    add_rows(c, trace_at(c, 1 + s->index, facet), 1, part(t, outflows, facet * e->nodes, e->nodes));
}

/* (ρ, λ_v), where ρ has vertex v's densities all over the cell. */
static Dual lumped_charges(Cell *c) {
  Tape *t = c->tape;
  const Tables *e = c->e;
  const Law *law = c->laws.law;
  Dual inputs[law->inputs], charges[e->vertices];
  memcpy(inputs, c->laws.inputs, sizeof(inputs));
  FOR(v, e->vertices) {
    FOR(i, c->model->species)
      if (c->species[i].kind == BOX) inputs[i] = at_all_points(c, c->species[i].at_vertices, v);
    const LawValues values = evaluate(t, law, c->laws.row, inputs);
    const Dual rho = weighted_output(t, values, charge_output(c), c->measure);
    charges[v] = times(t, 1, e->hats + v * e->points, rho);
  }
  return joined(t, e->vertices, charges);
}

/* The trace is held to a continuous linear potential, and the charge is lumped at the vertices.
 * With the monotone flux that is the classical scheme, whose charges screen with the right sign
 * however wide the cell is. */
void add_box_rows(Cell *c) {
  Tape *t = c->tape;
  const Tables *e = c->e;
  const int size = c->potential.size, traces = e->facets * e->trace_size;
  /* From the traces to the vertices' potentials, and from those to the traces of I(ψ). */
  double *to_vertices = numbers(t, e->vertices * traces), *back = numbers(t, e->vertices * traces);
  FOR(facet, e->facets)
    FOR(n, e->nodes)
      FOR(mode, e->trace_size) {
        const int at =
            vertex_of_nodes(c)[facet * e->nodes + n] * traces + facet * e->trace_size + mode;
        to_vertices[at] = e->node_table[mode * e->nodes + n] / e->dim;
        back[at] = e->trace_basis[n * e->trace_size + mode];
      }
  double stiffness = 0;
  for (int i = e->density_size; i < size; i++)
    stiffness += c->model->stiffness[(c->index * size + i) * size + i];
  const Dual psi = part(t, c->potential, e->density_size, traces);
  const Dual misfit = difference(
      t, psi, transposed_times(t, traces, back, times(t, e->vertices, to_vertices, psi)));
  const Dual pull = difference(
      t, misfit, transposed_times(t, traces, to_vertices, times(t, e->vertices, back, misfit)));
  add_rows(c, trace_at(c, 0, 0), TRACE_TIGHTNESS * stiffness, pull);
  add_rows(c, trace_at(c, 0, 0), -1, transposed_times(t, traces, to_vertices, lumped_charges(c)));
}

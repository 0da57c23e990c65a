#include "quadrature.h"

int lane_count(void) { return LANES; }

static inline Lanes choose(Mask condition, Lanes yes, Lanes no) {
  return (Lanes)(((Mask)yes & condition) | ((Mask)no & ~condition));
}

/* The Gauss rule for exp(top - slope t) on [0, 1], slope >= 0. */
static void gauss_rule(const GaussFamily *family, Lanes top, Lanes slope, Lanes *points,
                       Lanes *weights) {
  const int n = family->size, terms = family->terms;
  Lanes values[2 * n], chebyshev[terms], local;
  int piece[LANES], same = 1;
  const Lanes position = slope / family->width;
  FOR(l, LANES) {
    piece[l] = position[l] < family->pieces ? (int)position[l] : family->pieces;
    local[l] = piece[l] < family->pieces ? 2 * (position[l] - piece[l]) - 1 : 0;
    same &= piece[l] == piece[0] && piece[l] < family->pieces;
  }
  chebyshev[0] = splat(1), chebyshev[1] = local;
  for (int j = 2; j < terms; j++) chebyshev[j] = 2 * local * chebyshev[j - 1] - chebyshev[j - 2];
  if (same) {
    const double *series = family->chebyshev + piece[0] * terms * 2 * n;
    FOR(i, n) {
      Lanes point = splat(0), weight = splat(0);
      FOR(j, terms) {
        point += series[j * 2 * n + i] * chebyshev[j];
        weight += series[j * 2 * n + n + i] * chebyshev[j];
      }
      values[i] = point, values[n + i] = weight;
    }
  } else
    FOR(l, LANES) {
      const double *series = family->chebyshev + piece[l] * terms * 2 * n;
      double own[2 * n];
      FOR(i, 2 * n) own[i] = piece[l] < family->pieces ? 0 : family->laguerre[i] / slope[l];
      if (piece[l] < family->pieces)
        FOR(j, terms) FOR(i, 2 * n) own[i] += series[j * 2 * n + i] * chebyshev[j][l];
      FOR(i, 2 * n) values[i][l] = own[i];
    }
  FOR(l, LANES) top[l] = exp(top[l]);
  FOR(i, n) points[i] = values[i], weights[i] = top * values[n + i];
}

static void box_rule(const Shape *shape, const Lanes *exponent, Rule *rule) {
  const int n = shape->along.size;
  Lanes top = exponent[0], points[n], weights[n];
  FOR(axis, shape->dim) top += positive_part(exponent[1 << axis] - exponent[0]);
  FOR(l, LANES) rule->weights[0][l] = exp(top[l]);
  rule->size = 1;
  FOR(axis, shape->dim) {
    Lanes rise = exponent[1 << axis] - exponent[0];
    gauss_rule(&shape->along, splat(0), magnitude(rise), points, weights);
    for (int i = n - 1; i >= 0; i--) {
      Lanes x = choose(rise > 0, 1 - points[i], points[i]);
      FOR(q, rule->size) {
        const int to = i * rule->size + q;
        FOR(a, axis) rule->x[a][to] = rule->x[a][q];
        rule->x[axis][to] = x;
        rule->weights[to] = rule->weights[q] * weights[i];
      }
    }
    rule->size *= n;
  }
}

typedef struct {
  Lanes x[3];
} Point;

static inline Point between(Point a, Point b, Lanes t) {
  FOR(d, 3) a.x[d] += t * (b.x[d] - a.x[d]);
  return a;
}

static inline Point difference(Point a, Point b) {
  FOR(d, 3) a.x[d] -= b.x[d];
  return a;
}

static inline Lanes triple_product(Point a, Point b, Point c) {
  Lanes sum = splat(0);
  FOR(d, 3)
    sum += a.x[d] * (b.x[(d + 1) % 3] * c.x[(d + 2) % 3] - b.x[(d + 2) % 3] * c.x[(d + 1) % 3]);
  return sum;
}

static inline void append(Rule *rule, Point point, Lanes weight) {
  FOR(d, 3) rule->x[d][rule->size] = point.x[d];
  rule->weights[rule->size++] = weight;
}

/* Add the slab between two level sets, each given by 2 corners (2D) or 4 (3D). */
static void add_slab(const Shape *shape, const Point *upper, const Point *lower, Lanes top,
                     Lanes drop, Rule *rule) {
  const int n = shape->along.size;
  const PlainRule *across = &shape->across;
  Lanes levels[n], weights[n];
  gauss_rule(&shape->along, top, drop, levels, weights);
  /* All edges cross the same levels, so any one of them gives the slab's thickness. */
  const Point edge = difference(lower[0], upper[0]);
  FOR(i, n) {
    Point cut[4];
    FOR(c, shape->dim == 2 ? 2 : 4) cut[c] = between(upper[c], lower[c], levels[i]);
    FOR(j, across->size) {
      const Lanes s = splat(across->points[j]), weight = weights[i] * across->weights[j];
      const Point near = between(cut[0], cut[1], s), side = difference(cut[1], cut[0]);
      if (shape->dim == 2) {
        append(rule, near, 2 * weight * magnitude(edge.x[0] * side.x[1] - edge.x[1] * side.x[0]));
        continue;
      }
      const Point far = between(cut[2], cut[3], s), span = difference(far, near);
      const Lanes near_area = magnitude(triple_product(edge, side, span));
      const Lanes far_area = magnitude(triple_product(edge, difference(cut[3], cut[2]), span));
      FOR(k, across->size) {
        const double r = across->points[k];
        append(rule, between(near, far, splat(r)),
               6 * across->weights[k] * weight * ((1 - r) * near_area + r * far_area));
      }
    }
  }
}

/* Slice the simplex along the level sets of the weight through its corners. */
static void simplex_rule(const Shape *shape, const Lanes *exponent, Rule *rule) {
  const int dim = shape->dim;
  Point v[4] = {0};
  Lanes level[4] = {0}, gap[3];
  FOR(c, dim + 1) {
    Mask rank = {0}; /* a true comparison is -1 */
    FOR(o, dim + 1) rank -= o < c ? exponent[o] >= exponent[c] : exponent[o] > exponent[c];
    FOR(place, dim + 1) {
      level[place] = choose(rank == place, exponent[c], level[place]);
      if (c) v[place].x[c - 1] = choose(rank == place, splat(1), splat(0));
    }
  }
  /* Breaks ties between corners, far below round-off. */
  FOR(i, dim) gap[i] = (level[i] - level[i + 1]) + 1e-100;
  rule->size = 0;
  if (dim == 2) {
    const Point middle[2] = {v[1], between(v[0], v[2], gap[0] / (gap[0] + gap[1]))};
    add_slab(shape, (Point[]){v[0], v[0]}, middle, level[0], gap[0], rule);
    add_slab(shape, middle, (Point[]){v[2], v[2]}, level[1], gap[1], rule);
    return;
  }
  const Lanes total = gap[0] + gap[1] + gap[2];
  const Point first[4] = {between(v[0], v[2], gap[0] / (gap[0] + gap[1])),
                          between(v[0], v[3], gap[0] / total), v[1], v[1]};
  const Point second[4] = {v[2], between(v[0], v[3], (gap[0] + gap[1]) / total), v[2],
                           between(v[1], v[3], gap[1] / (gap[1] + gap[2]))};
  add_slab(shape, (Point[]){v[0], v[0], v[0], v[0]}, first, level[0], gap[0], rule);
  add_slab(shape, first, second, level[1], gap[1], rule);
  add_slab(shape, second, (Point[]){v[3], v[3], v[3], v[3]}, level[2], gap[2], rule);
}

static int is_sliced(const Shape *shape) { return shape->simplex && shape->dim > 1; }

void fitted_rule(const Shape *shape, const Lanes *corner_exponent, Rule *rule) {
  (is_sliced(shape) ? simplex_rule : box_rule)(shape, corner_exponent, rule);
}

int fitted_rule_size(const Shape *shape) {
  int size = is_sliced(shape) ? shape->dim : 1;
  FOR(d, shape->dim) size *= d && is_sliced(shape) ? shape->across.size : shape->along.size;
  return size;
}

int fitted_rule_for(const Shape *shape, const double *corner_exponent, double *points,
                    double *weights) {
  Arena arena = {0};
  Rule rule = reserve_rule(&arena, fitted_rule_size(shape));
  if (arena.failed) return release(&arena);
  Lanes exponent[8];
  FOR(c, shape->simplex ? shape->dim + 1 : 1 << shape->dim) exponent[c] = splat(corner_exponent[c]);
  fitted_rule(shape, exponent, &rule);
  FOR(q, rule.size) {
    FOR(d, shape->dim) points[q * shape->dim + d] = rule.x[d][q][0];
    weights[q] = rule.weights[q][0];
  }
  return release(&arena);
}

void plain_rule(const Shape *shape, Rule *rule) {
  rule->size = shape->plain.size;
  FOR(q, rule->size) {
    FOR(d, shape->dim) rule->x[d][q] = splat(shape->plain.points[q * shape->dim + d]);
    rule->weights[q] = splat(shape->plain.weights[q]);
  }
}

void tabulate(const Shape *shape, const Rule *rule, int count, Lanes *table) {
  const size_t n = rule->size;
  FOR(q, rule->size) table[q] = splat(1);
  for (int i = 1; i < count; i++) {
    const double *step = shape->recurrence + 6 * i, a = step[3], b = step[4], c = step[5];
    const int axis = step[0], last = shape->simplex ? shape->dim : 0;
    const Lanes *previous = table + (int)step[1] * n, *before = table + (int)step[2] * n;
    const Lanes *x = rule->x[axis], *y = rule->x[MIN(axis + 1, 2)], *z = rule->x[2];
    Lanes *row = table + i * n;
    if (axis + 1 >= last)
      for (size_t q = 0; q < n; q++) row[q] = (a * x[q] + b) * previous[q] - c * before[q];
    else
      for (size_t q = 0; q < n; q++) {
        const Lanes span = axis + 2 < last ? 1 - y[q] - z[q] : 1 - y[q];
        row[q] = (a * x[q] + b * span) * previous[q] - c * span * span * before[q];
      }
  }
}

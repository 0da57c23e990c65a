/* Static condensation, carried on through a tree of ever larger parts; see elimination.py. */
#include "dense.h"

#ifdef __SSE2__
#include <xmmintrin.h>
#endif

enum { NONE = -1 };

/* Loop over the positions in the tree's order of a part's own cells. Only a leaf has any. */
#define OWN_CELLS(i, f, part) for (int i = part ? f->ends[part - 1] : 0; i < f->ends[part]; i++)

/* Give each node its place in the order of elimination, or NONE if it is in no cell. A node goes in
 * the least part that has all its cells. Those that are kept come last, as if in one more part. */
int place_nodes(Fronts *f, int nodes, const int *is_kept) {
  Arena arena = {0};
  int *home = reserve_bytes(&arena, sizeof(int) * nodes), count = 0;
  int *met = reserve_bytes(&arena, sizeof(int) * nodes);
  if (arena.failed) return release(&arena);
  FOR(node, nodes) home[node] = f->places[node] = NONE;
  FOR(part, f->parts) OWN_CELLS(i, f, part) FOR(a, f->width) {
    const int node = f->nodes[(size_t)f->order[i] * f->width + a];
    if (node == NONE) continue;
    /* In the order in which they are met, neighbours stay side by side in every front. */
    if (home[node] == NONE) met[count++] = node, home[node] = is_kept[node] ? f->parts : part;
    while (home[node] < part) home[node] = f->parents[home[node]];
  }
  FOR(node, nodes) if (is_kept[node] && home[node] == NONE) met[count++] = node, home[node] = f->parts;
  FOR(part, f->parts + 2) f->firsts[part] = 0;
  FOR(i, count) f->firsts[home[met[i]]]++;
  FOR(part, f->parts + 1) f->firsts[part + 1] += f->firsts[part];
  while (count--) f->places[met[count]] = --f->firsts[home[met[count]]];
  return release(&arena);
}

static int compare(const void *a, const void *b) { return *(const int *)a - *(const int *)b; }

static void sort_places(int *places, int count) {
  if (count > 64) return qsort(places, count, sizeof(int), compare);
  FOR(i, count) {
    const int moved = places[i];
    int j = i;
    for (; j && places[j - 1] > moved; j--) places[j] = places[j - 1];
    places[j] = moved;
  }
}

/* The places from `least` on that either of two sorted lists has, once each. */
static int merge(const int *a, const int *a_end, const int *b, const int *b_end, int least, int *out) {
  int count = 0;
  while (a < a_end || b < b_end) {
    const int place = b == b_end || (a < a_end && *a < *b) ? *a++ : *b++;
    if (place >= least) out[count++] = place, least = place + 1;
  }
  return count;
}

/* List each part's rim in order. If the room for that runs out, the last of the `starts` is NONE. */
int list_rims(Fronts *f, int room) {
  Arena arena = {0};
  const int all = f->firsts[f->parts + 1];
  int *waiting = reserve_bytes(&arena, sizeof(int) * f->parts), depth = 0, most = 0;
  FOR(part, f->parts) most = MAX(most, f->ends[part] - (part ? f->ends[part - 1] : 0));
  int *own = reserve_bytes(&arena, sizeof(int) * most * f->width);
  f->starts[0] = 0, f->starts[f->parts] = NONE;
  for (int part = 0; part < f->parts && !arena.failed && f->starts[part] <= room - all; part++) {
    int *rim = f->rims + f->starts[part], count = 0;
    const int least = f->firsts[part + 1];
    if (part == f->parts - 1)
      for (int place = least; place < all; place++) rim[count++] = place;
    else if (depth && f->parents[part - 1] == part) {
      const int *a = f->starts + waiting[--depth], *b = f->starts + waiting[--depth];
      count = merge(f->rims + a[0], f->rims + a[1], f->rims + b[0], f->rims + b[1], least, rim);
    } else {
      OWN_CELLS(i, f, part) FOR(a, f->width) {
        const int node = f->nodes[(size_t)f->order[i] * f->width + a];
        if (node != NONE && f->places[node] >= least) own[count++] = f->places[node];
      }
      sort_places(own, count);
      count = merge(own, own + count, own, own, least, rim);
    }
    f->starts[part + 1] = f->starts[part] + count, waiting[depth++] = part;
  }
  return release(&arena);
}

typedef struct {
  int first, pivots, rim, nodes; /* in unknowns, but for the rim's nodes */
  const int *places;             /* of those */
} Front;

static inline Front front_of(const Fronts *f, int part) {
  const int *first = f->firsts + part, *start = f->starts + part, nodes = start[1] - start[0];
  return (Front){first[0] * f->block, (first[1] - first[0]) * f->block, nodes * f->block, nodes,
                 f->rims + *start};
}

static inline size_t entries_of(Front front) { return (size_t)front.pivots * (front.pivots + 2 * front.rim); }

typedef struct {
  const Fronts *fronts;
  Dense dense;
  int *rows;    /* [place]: its first row in the present front */
  int *targets; /* scratch, for the columns that a matrix is added to */
} Assembly;

static inline int column_of(const Dense *m, int row) {
  return row < m->pivots ? row : row - m->pivots + in_whole_lanes(m->pivots);
}

static void add_cell(const Assembly *w, const int *nodes, const double *matrix, size_t stride,
                     double factor) {
  const Fronts *f = w->fronts;
  const int block = f->block, size = f->width * block, unused = w->dense.stride - 1;
  int *restrict targets = w->targets;
  FOR(a, f->width) FOR(t, block)
    targets[a * block + t] = nodes[a] == NONE ? unused : column_of(&w->dense, w->rows[f->places[nodes[a]]] + t);
  FOR(a, f->width) if (nodes[a] != NONE) FOR(s, block) {
    double *restrict out = w->dense.entries + (w->rows[f->places[nodes[a]]] + s) * w->dense.stride;
    const double *restrict row = matrix + (a * block + s) * stride;
    FOR(j, size) out[targets[j]] += factor * row[j];
  }
}

/* The columns go in runs that stay side by side. */
static void add_half(const Assembly *w, Front half, const double *matrix) {
  const int block = w->fronts->block;
  int *runs = w->targets, count = 0; /* pairs of a column and a length */
  FOR(a, half.nodes) {
    const int column = column_of(&w->dense, w->rows[half.places[a]]);
    if (count && runs[count - 2] + runs[count - 1] == column) runs[count - 1] += block;
    else runs[count++] = column, runs[count++] = block;
  }
  FOR(a, half.nodes) FOR(s, block) {
    double *out = w->dense.entries + (w->rows[half.places[a]] + s) * w->dense.stride;
    for (int r = 0; r < count; r += 2) add_multiple(out + runs[r], 1, matrix, runs[r + 1]), matrix += runs[r + 1];
  }
}

static void clear_front(Assembly *w, Front front) {
  const int block = w->fronts->block;
  /* One more column takes what belongs to no node. An odd stride spreads the rows over the cache. */
  const int vectors = (in_whole_lanes(front.pivots) + in_whole_lanes(front.rim + 1)) / LANES | 1;
  w->dense.stride = vectors * LANES, w->dense.pivots = front.pivots, w->dense.rows = front.pivots + front.rim;
  memset(w->dense.entries, 0, sizeof(double) * w->dense.stride * w->dense.rows);
  for (int row = 0; row < front.pivots; row += block) w->rows[(front.first + row) / block] = row;
  FOR(a, front.nodes) w->rows[front.places[a]] = front.pivots + a * block;
}

/* The factors are the rest of L transposed, the pivots' own block, and the rest of U. */
static void store_front(const Dense *m, Front front, double *restrict factors, double *restrict schur) {
  const size_t p = front.pivots, b = front.rim, right = in_whole_lanes(p);
  const double *lower = m->entries + p * m->stride;
  for (size_t from = 0; from < b; from += 16) FOR(k, front.pivots)
    for (size_t i = from; i < MIN(from + 16, b); i++) factors[k * b + i] = lower[i * m->stride + k];
  FOR(k, front.pivots) {
    memcpy(factors + p * b + k * p, m->entries + k * m->stride, sizeof(double) * p);
    memcpy(factors + p * (b + p) + k * b, m->entries + k * m->stride + right, sizeof(double) * b);
  }
  FOR(i, front.rim) memcpy(schur + i * b, lower + i * m->stride + right, sizeof(double) * b);
}

/* Of factor × the sum of the cells' matrices. The Schur complements wait on the `stack`, and that of
 * the kept nodes is left at its bottom. The `scratch` takes the largest front, of `rows` rows. */
int factorise_fronts(const Fronts *f, const CellMatrices *cells, double factor, int rows,
                     double *scratch, double *stack, double *factors, int *swaps, int *zeros) {
  Arena arena = {0};
  const size_t size = f->width * f->block;
  Assembly w = {f, {.entries = scratch + (-(uintptr_t)scratch % sizeof(Lanes)) / sizeof(double)}};
  w.rows = reserve_bytes(&arena, sizeof(int) * f->firsts[f->parts + 1]);
  w.targets = reserve_bytes(&arena, sizeof(int) * (2 * rows + size));
  int *waiting = reserve_bytes(&arena, sizeof(int) * f->parts), depth = 0;
  if (arena.failed) return release(&arena);
#ifdef __SSE2__
  /* Against a drift the fill decays until it is subnormal, and each such product takes ages. */
  const unsigned mode = _MM_GET_FLUSH_ZERO_MODE();
  _MM_SET_FLUSH_ZERO_MODE(_MM_FLUSH_ZERO_ON);
#endif
  FOR(part, f->parts) {
    const Front front = front_of(f, part);
    clear_front(&w, front);
    OWN_CELLS(i, f, part) {
      const size_t cell = f->order[i];
      const int *nodes = f->nodes + cell * f->width, extra = cells->extra_of ? cells->extra_of[cell] : NONE;
      add_cell(&w, nodes, cells->values + cell * cells->cell_stride, cells->row_stride, factor);
      if (extra != NONE) add_cell(&w, nodes, cells->extras + extra * size * size, size, factor);
    }
    while (depth && f->parents[waiting[depth - 1]] == part) {
      const Front half = front_of(f, waiting[--depth]);
      add_half(&w, half, stack -= (size_t)half.rim * half.rim);
    }
    w.dense.swaps = swaps + front.first;
    *zeros += eliminate_dense(&w.dense, in_whole_lanes(front.pivots) + in_whole_lanes(front.rim));
    store_front(&w.dense, front, factors, stack);
    factors += entries_of(front), stack += (size_t)front.rim * front.rim, waiting[depth++] = part;
  }
#ifdef __SSE2__
  _MM_SET_FLUSH_ZERO_MODE(mode);
#endif
  return release(&arena);
}

/* Solve with L, for values by place. The `rim` is scratch. */
void sweep_up(const Fronts *f, const double *factors, const int *swaps, double *rim, double *values) {
  FOR(part, f->parts) {
    const Front front = front_of(f, part);
    const size_t p = front.pivots, b = front.rim;
    const double *own = factors + p * b;
    double *x = values + front.first;
    FOR(k, front.pivots) {
      const int from = swaps[front.first + k];
      const double rhs = x[from];
      x[from] = x[k];
      x[k] = (rhs - dot_product(own + k * p, x, k)) * own[k * p + k];
    }
    memset(rim, 0, sizeof(double) * b);
    FOR(k, front.pivots) add_multiple(rim, x[k], factors + k * b, b);
    FOR(a, front.nodes) add_multiple(values + (size_t)front.places[a] * f->block, -1, rim + a * f->block, f->block);
    factors += entries_of(front);
  }
}

/* Solve with U, whose `factors` have this end. */
void sweep_down(const Fronts *f, const double *factors, double *rim, double *values) {
  for (int part = f->parts - 1; part >= 0; part--) {
    const Front front = front_of(f, part);
    const size_t p = front.pivots, b = front.rim;
    const double *own = (factors -= entries_of(front)) + p * b;
    double *x = values + front.first;
    FOR(a, front.nodes) FOR(t, f->block) rim[a * f->block + t] = values[(size_t)front.places[a] * f->block + t];
    for (int k = p - 1; k >= 0; k--) x[k] -= dot_product(own + p * p + k * b, rim, b);
    for (int k = p - 1; k >= 0; k--) x[k] -= dot_product(own + k * p + k + 1, x + k + 1, p - k - 1);
  }
}

/* Add the cells' matrices, or the magnitudes of their entries, times values [facet][block]. */
void add_cell_products(const CellMatrices *cells, int count, int per_cell, const int *cell_facets,
                       int block, int absolute, const double *values, double *sums) {
  const int size = per_cell * block;
  double x[size];
  for (size_t cell = 0; cell < (size_t)count; cell++, cell_facets += per_cell) {
    const double *row = cells->values + cell * cells->cell_stride;
    FOR(a, per_cell) FOR(s, block) x[a * block + s] = values[(size_t)cell_facets[a] * block + s];
    FOR(a, per_cell) FOR(s, block) {
      double sum = 0;
      __builtin_prefetch(row + 4 * cells->cell_stride), __builtin_prefetch(row + 4 * cells->cell_stride + size - 1);
      FOR(j, size) sum += (absolute ? fabs(row[j]) : row[j]) * x[j];
      sums[(size_t)cell_facets[a] * block + s] += sum, row += cells->row_stride;
    }
  }
}

/* Halve a rank's cells again and again, each time across few facets; see bisection.py. */
#include "lanes.h"

enum { NONE = -1 };

/* The cell across each facet [cell][local facet], or NONE. */
int find_neighbours(int cells, int per_cell, const int *cell_facets, int facets, int *neighbours) {
  Arena arena = {0};
  int *waiting = reserve_bytes(&arena, sizeof(int) * facets);
  if (arena.failed) return release(&arena);
  FOR(f, facets) waiting[f] = NONE;
  FOR(cell, cells) for (int side = cell * per_cell; side < (cell + 1) * per_cell; side++) {
    const int other = waiting[cell_facets[side]];
    waiting[cell_facets[side]] = side, neighbours[side] = NONE;
    if (other != NONE && other < cell * per_cell)
      neighbours[side] = other / per_cell, neighbours[other] = cell;
  }
  return release(&arena);
}

/* The cells by their number of steps from `start`, and then those that no path leads to. */
void spread_from(int cells, int per_cell, const int *neighbours, int start, int *steps,
                 int *sequence) {
  FOR(cell, cells) steps[cell] = NONE;
  for (int next = 0, end = 0, unseen = 0; next < cells; next++) {
    if (next == end) {
      while (steps[unseen] != NONE) unseen++;
      steps[sequence[end++] = next ? unseen : start] = 0;
    }
    const int cell = sequence[next];
    FOR(f, per_cell) {
      const int other = neighbours[cell * per_cell + f];
      if (other != NONE && steps[other] == NONE) steps[sequence[end++] = other] = steps[cell] + 1;
    }
  }
}

typedef struct {
  size_t cells;
  int per_cell, count, leaf, parts;
  int *neighbours;     /* those in the same part */
  int *sequences;      /* [count][cells]; each part is a stretch of each, in the first order */
  int *places;         /* [cell][count], in the sequences as they were given */
  signed char *slopes; /* [count][cell]: what the cell adds to the cut, as a sequence passes it */
  char *is_left;
  int *spare, *ends, *sizes, *parents;
} Cutter;

static inline void count_link(Cutter *c, size_t cell, size_t other, int sign) {
  FOR(s, c->count) {
    const int is_ahead = c->places[other * c->count + s] > c->places[cell * c->count + s];
    c->slopes[s * c->cells + cell] += is_ahead ? sign : -sign;
  }
}

/* The sequence and the place with the least cut for the product of the two halves' sizes. */
static int best_cut(const Cutter *c, int start, int end, int *sequence) {
  const int size = end - start, least = MAX(size / 4, 1);
  double best_cut = 1, best_product = 0;
  int best = 0;
  FOR(s, c->count) {
    const int *cells = c->sequences + s * c->cells + start;
    const signed char *slopes = c->slopes + s * c->cells;
    int cut = 1;
    FOR(i, least - 1) cut += slopes[cells[i]];
    for (int left = least; left <= size - least; left++) {
      cut += slopes[cells[left - 1]];
      const double product = (double)left * (size - left);
      if (cut * best_product < best_cut * product)
        best_cut = cut, best_product = product, best = left, *sequence = s;
    }
  }
  return start + best;
}

static void separate(Cutter *c, int start, int middle, int end, int chosen) {
  const int *cells = c->sequences + chosen * c->cells;
  for (int i = start; i < end; i++) c->is_left[cells[i]] = i < middle;
  for (int i = start; i < end; i++) FOR(f, c->per_cell) {
    int *other = c->neighbours + (size_t)cells[i] * c->per_cell + f;
    if (*other != NONE && c->is_left[*other] != (i < middle))
      count_link(c, cells[i], *other, -1), *other = NONE;
  }
  FOR(s, c->count) if (s != chosen) {
    int *own = c->sequences + s * c->cells, left = start, right = 0;
    for (int i = start; i < end; i++) {
      const int cell = own[i], is_left = c->is_left[cell];
      own[left] = c->spare[right] = cell;
      left += is_left, right += !is_left;
    }
    memcpy(own + middle, c->spare, sizeof(int) * right);
  }
}

/* Returns the number of the part, which follows those of its halves. */
static int halve(Cutter *c, int start, int end) {
  if (end - start > c->leaf) {
    int chosen = 0;
    const int middle = best_cut(c, start, end, &chosen);
    separate(c, start, middle, end, chosen);
    const int left = halve(c, start, middle), right = halve(c, middle, end);
    c->parents[left] = c->parents[right] = c->parts;
  }
  c->ends[c->parts] = end, c->sizes[c->parts] = end - start, c->parents[c->parts] = c->parts + 1;
  return c->parts++;
}

/* Fills the `Tree`, whose order is the first of the sequences. It cuts the neighbours' links. */
int bisect_cells(int cells, int per_cell, int *neighbours, int count, int *sequences, int leaf,
                 int *parts, int *ends, int *sizes, int *parents) {
  Arena arena = {0};
  Cutter c = {cells, per_cell, count, leaf, 0, neighbours, sequences};
  c.ends = ends, c.sizes = sizes, c.parents = parents;
  c.places = reserve_bytes(&arena, sizeof(int) * c.cells * count);
  c.slopes = reserve_bytes(&arena, c.cells * count);
  c.is_left = reserve_bytes(&arena, cells);
  c.spare = reserve_bytes(&arena, sizeof(int) * cells);
  if (arena.failed) return release(&arena);
  memset(c.slopes, 0, c.cells * count);
  FOR(s, count) FOR(i, cells) c.places[(size_t)sequences[s * c.cells + i] * count + s] = i;
  FOR(cell, cells) FOR(f, per_cell)
    if (neighbours[cell * per_cell + f] != NONE) count_link(&c, cell, neighbours[cell * per_cell + f], 1);
  *parts = halve(&c, 0, cells) + 1;
  return release(&arena);
}

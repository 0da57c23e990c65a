/* The order of the facets in an incomplete factorisation; see smoother.py. */
#include "lanes.h"

/* In the buckets beyond BLOCKED, the dropped fill is over 1/16 of the facet's own entry. */
enum { BUCKETS = 128, BLOCKED = 59, TAKEN = -1 };

typedef struct {
  int sides[2];          /* cell * per_cell + local facet, or -1 */
  int bucket, next, previous;
  double scale;          /* 1 over its diagonal entry */
} Facet;

/* The buckets' heads follow the facets. Each bucket is a ring, first in and first out. */
typedef struct {
  int per_cell, count, lowest;
  const int *cell_facets;
  const double *couplings;
  Facet *facets;
} Queue;

/* Eliminating a facet couples the remaining facets of one of its cells to those of the other,
 * and that fill is dropped. Each bucket spans a factor of 2 in its size. */
static inline int bucket_of(const Queue *q, int f) {
  const Facet *facet = q->facets + f;
  const int n = q->per_cell;
  if (facet->sides[1] < 0) return 0;
  double into[2] = {0}, from[2] = {0};
  FOR(s, 2) {
    const size_t cell = facet->sides[s] / n, a = facet->sides[s] % n;
    const double *c = q->couplings + cell * n * n;
    FOR(b, n) {
      const int remains = (b != (int)a) & (q->facets[q->cell_facets[cell * n + b]].bucket != TAKEN);
      const double row = c[a * n + b] * facet->scale, column = c[b * n + a] * facet->scale;
      into[s] += remains * row * row, from[s] += remains * column * column;
    }
  }
  const float squared = into[0] * from[1] + into[1] * from[0] + 0x1p-60;
  uint32_t bits;
  memcpy(&bits, &squared, sizeof(bits));
  return bits >> 24 & (BUCKETS - 1);
}

static inline void enqueue(Queue *q, int f, int bucket) {
  Facet *facet = q->facets + f, *head = q->facets + q->count + bucket;
  facet->bucket = bucket, facet->next = q->count + bucket, facet->previous = head->previous;
  q->facets[head->previous].next = f, head->previous = f;
  q->lowest = MIN(q->lowest, bucket);
}

static inline void dequeue(Queue *q, int f) {
  Facet *facet = q->facets + f;
  q->facets[facet->previous].next = facet->next;
  q->facets[facet->next].previous = facet->previous;
  facet->bucket = TAKEN;
}

/* Where the flow circles, every facet waits for another. Dropping the least each time would peel
 * off ring after ring, and cut every streamline many times. So go on with the cut that is open,
 * at the neighbour that waits most, which makes one cut across the flow. */
static int continue_cut(const Queue *q, const int *cut, int *first, int end, int otherwise) {
  for (; *first < end; ++*first) {
    const int *sides = q->facets[cut[*first]].sides;
    int best = -1, most = TAKEN;
    FOR(s, 2) if (sides[s] >= 0) FOR(b, q->per_cell) {
      const int other = q->cell_facets[sides[s] / q->per_cell * q->per_cell + b];
      if (q->facets[other].bucket > most) best = other, most = q->facets[other].bucket;
    }
    if (best >= 0) return best;
  }
  return otherwise;
}

/* The factors depend only on which of two neighbours comes first. So keep that, and otherwise
 * follow the mesh's numbering, which is kinder to the cache. */
static void keep_neighbours_close(Queue *q, int *stack, int *order) {
  Facet *all = q->facets;
  FOR(place, q->count) all[order[place]].bucket = place;
  FOR(start, q->count) {
    int depth = 0;
    if (all[start].bucket != TAKEN) stack[depth++] = start;
    while (depth) {
      const int f = stack[depth - 1];
      int earliest = f;
      FOR(s, 2) if (all[f].sides[s] >= 0) FOR(b, q->per_cell) {
        const int other = q->cell_facets[all[f].sides[s] / q->per_cell * q->per_cell + b];
        if (all[other].bucket != TAKEN && all[other].bucket < all[earliest].bucket) earliest = other;
      }
      if (earliest != f) stack[depth++] = earliest;
      else all[*order++ = f].bucket = TAKEN, depth--;
    }
  }
}

int order_by_least_fill(int cells, int per_cell, const int *cell_facets, const double *couplings,
                        int facets, int *order) {
  Arena arena = {0};
  Facet *all = reserve_bytes(&arena, sizeof(Facet) * ((size_t)facets + BUCKETS));
  int *cut = reserve_bytes(&arena, sizeof(int) * facets), first = 0, end = 0;
  if (arena.failed) return release(&arena);
  Queue q = {per_cell, facets, 0, cell_facets, couplings, all};
  FOR(f, facets + BUCKETS) all[f] = (Facet){{-1, -1}, 0, f, f, 0};
  FOR(side, cells * per_cell) {
    Facet *facet = all + cell_facets[side];
    facet->sides[facet->sides[0] >= 0] = side;
    facet->scale += couplings[(size_t)side * per_cell + side % per_cell];
  }
  FOR(f, facets) all[f].scale = all[f].scale > 1e-300 ? 1 / all[f].scale : 0;
  FOR(f, facets) enqueue(&q, f, bucket_of(&q, f));
  FOR(place, facets) {
    while (all[facets + q.lowest].next >= facets) q.lowest++;
    int f = all[facets + q.lowest].next;
    if (q.lowest > BLOCKED) {
      f = continue_cut(&q, cut, &first, end, f);
      cut[end++] = f;
    }
    dequeue(&q, order[place] = f);
    FOR(s, 2) if (all[f].sides[s] >= 0) FOR(b, per_cell) {
      const int other = cell_facets[all[f].sides[s] / per_cell * per_cell + b];
      if (all[other].bucket == TAKEN) continue;
      const int bucket = bucket_of(&q, other);
      if (bucket != all[other].bucket) dequeue(&q, other), enqueue(&q, other, bucket);
    }
  }
  keep_neighbours_close(&q, cut, order);
  return release(&arena);
}

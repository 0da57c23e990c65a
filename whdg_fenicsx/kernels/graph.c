/* Walks over the graph of cells and facets. */
#include "lanes.h"

static int find_root(int *parent, int node) {
  for (; parent[node] != node; node = parent[node]) parent[node] = parent[parent[node]];
  return node;
}

/* Facets that cells connect get one label: the index of one of them. */
void label_components(int cells, int facets_per_cell, const int *cell_facets, int facets,
                      int *labels) {
  FOR(facet, facets) labels[facet] = facet;
  FOR(cell, cells) {
    const int *own = cell_facets + (size_t)cell * facets_per_cell;
    for (int f = 1; f < facets_per_cell; f++) {
      const int a = find_root(labels, own[0]), b = find_root(labels, own[f]);
      labels[MAX(a, b)] = MIN(a, b);
    }
  }
  FOR(facet, facets) labels[facet] = find_root(labels, facet);
}

void add_to_facets(int count, const int *facets, int size, const double *values, double *sums) {
  FOR(i, count) FOR(j, size) sums[(size_t)facets[i] * size + j] += values[(size_t)i * size + j];
}

typedef struct {
  double waiting; /* the share of the cell's inflow that comes from cells not yet taken */
  int cell;
} Entry;

static int precedes(Entry a, Entry b) {
  return a.waiting < b.waiting || (a.waiting == b.waiting && a.cell < b.cell);
}

/* Move an entry of the heap to its place, up or down. */
static void settle(Entry *heap, int *place, int size, int at, Entry entry) {
  for (; at && precedes(entry, heap[(at - 1) / 2]); at = (at - 1) / 2)
    place[(heap[at] = heap[(at - 1) / 2]).cell] = at;
  for (int child; (child = 2 * at + 1) < size; at = child) {
    child += child + 1 < size && precedes(heap[child + 1], heap[child]);
    if (!precedes(heap[child], entry)) break;
    place[(heap[at] = heap[child]).cell] = at;
  }
  place[(heap[at] = entry).cell] = at;
}

/* A side is a cell's view of a facet, numbered cell * per_cell + local facet. */
typedef struct {
  int per_cell, *opposite, *place; /* place: in the heap, or -1 once the cell is taken */
  const double *outflow;
} Flow;

static int pending_neighbour(const Flow *flow, int side) {
  const int cell = flow->opposite[side] < 0 ? -1 : flow->opposite[side] / flow->per_cell;
  return cell >= 0 && flow->place[cell] >= 0 ? cell : -1;
}

static Entry entry_of(const Flow *flow, int cell) {
  double inflow = 1e-300, waiting = 0;
  for (int side = cell * flow->per_cell; side < (cell + 1) * flow->per_cell; side++)
    if (flow->outflow[side] < 0) {
      inflow -= flow->outflow[side];
      if (pending_neighbour(flow, side) >= 0) waiting -= flow->outflow[side];
    }
  return (Entry){waiting / inflow, cell};
}

/* Number the facets along the flow. Where it circles, the cell that waits least goes next. */
int order_downwind(int cells, int per_cell, const int *cell_facets, const double *outflow,
                   int facets, int *numbers) {
  Arena arena = {0};
  Entry *heap = reserve_bytes(&arena, sizeof(Entry) * cells);
  Flow flow = {per_cell, reserve_bytes(&arena, sizeof(int) * cells * per_cell),
               reserve_bytes(&arena, sizeof(int) * cells), outflow};
  if (arena.failed) return release(&arena);
  memset(numbers, -1, sizeof(int) * facets);
  FOR(side, cells * per_cell) {
    const int seen = flow.opposite[side] = numbers[cell_facets[side]];
    if (seen >= 0) flow.opposite[seen] = side;
    numbers[cell_facets[side]] = side;
  }
  memset(numbers, -1, sizeof(int) * facets);
  memset(flow.place, 0, sizeof(int) * cells);
  FOR(cell, cells) settle(heap, flow.place, cell + 1, cell, entry_of(&flow, cell));

  int next = 0;
  for (int size = cells - 1; size >= 0; size--) {
    const int cell = heap[0].cell;
    settle(heap, flow.place, size, 0, heap[size]);
    flow.place[cell] = -1;
    FOR(leaving, 2) for (int side = cell * per_cell; side < (cell + 1) * per_cell; side++) {
      const int other = pending_neighbour(&flow, side);
      if ((outflow[side] >= 0) != leaving || (other >= 0 && !leaving)) continue;
      if (numbers[cell_facets[side]] < 0) numbers[cell_facets[side]] = next++;
      if (other >= 0) settle(heap, flow.place, size, flow.place[other], entry_of(&flow, other));
    }
  }
  FOR(facet, facets) if (numbers[facet] < 0) numbers[facet] = next++;
  return release(&arena);
}

typedef struct {
  double height;
  int cell;
} Ranked;

static int highest_first(const void *a, const void *b) {
  const double x = ((const Ranked *)a)->height, y = ((const Ranked *)b)->height;
  return (x < y) - (x > y);
}

/* Raise each facet's level to the best of min(level, least height on a path of cells to it).
 * Cells join in order of height, as in Kruskal's algorithm. A group lists its facets that no
 * level above that height has reached, and they all get the next one that does. */
int raise_to_passes(int cells, int per_cell, const int *cell_facets, const double *heights,
                    int facets, double *levels) {
  Arena arena = {0};
  Ranked *events = reserve_bytes(&arena, sizeof(Ranked) * ((size_t)cells + facets));
  int *parent = reserve_bytes(&arena, sizeof(int) * facets);
  int *next = reserve_bytes(&arena, sizeof(int) * facets); /* a ring through the group */
  char *reached = reserve_bytes(&arena, facets);
  if (arena.failed) return release(&arena);
  int count = 0;
  FOR(c, cells) if (heights[c] > -INFINITY) events[count++] = (Ranked){heights[c], c};
  FOR(f, facets) {
    parent[f] = next[f] = f, reached[f] = 0;
    if (levels[f] > -INFINITY) events[count++] = (Ranked){levels[f], -1 - f};
  }
  qsort(events, count, sizeof(Ranked), highest_first);
  for (const Ranked *event = events; event < events + count; event++) {
    const int seed = -1 - event->cell, size = seed < 0 ? per_cell : 1;
    const int *own = seed < 0 ? cell_facets + (size_t)event->cell * per_cell : &seed;
    int reaches = seed >= 0;
    FOR(i, size) reaches |= reached[find_root(parent, own[i])];
    FOR(i, size) {
      const int first = find_root(parent, own[0]), group = find_root(parent, own[i]);
      if (reaches && !reached[group]) {
        reached[group] = 1, levels[group] = event->height;
        for (int f = next[group]; f != group; f = next[f]) levels[f] = event->height;
      } else if (!reaches && group != first) {
        const int after = next[first];
        parent[group] = first, next[first] = next[group], next[group] = after;
      }
    }
  }
  return release(&arena);
}

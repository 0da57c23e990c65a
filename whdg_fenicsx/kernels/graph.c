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

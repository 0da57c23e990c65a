/* The unknowns and the cell matrices of the coarse space; see basins.py and coarse.py. */
#include "lanes.h"

enum { FIXED = -1 };
enum { UNSTABILISED, ALONG_THE_FLOW, UPWINDED }; /* as in coarse.py */

/* The corners at one vertex. Corner 0 of `parent` and `peak` is the ground, which fixed facets
 * lead to, and corner 1 + i is members[i]. */
typedef struct {
  int dim, size, *members;
  const double *heights;
  const int *facets, *near;
  int *parent, *owner, *names;
  double *peak;
} Patch;

static int basin_of(const Patch *p, int corner) {
  while (p->parent[corner] != corner) corner = p->parent[corner];
  return corner;
}

static void sort_by_height(Patch *p) {
  FOR(i, p->size) {
    const int moved = p->members[i];
    int j = i;
    for (; j && p->heights[p->members[j - 1]] < p->heights[moved]; j--)
      p->members[j] = p->members[j - 1];
    p->members[j] = moved;
  }
}

/* A facet goes with the higher of its two cells, or at an interface with the far one. Returns the
 * earlier corner that this facet joins corner i to, or -1. */
static int meet(Patch *p, int i, int k) {
  const size_t side = (size_t)p->members[i] * p->dim + k;
  const int facet = p->facets[side], at = i * p->dim + k;
  p->names[at] = facet, p->owner[at] = facet == FIXED ? 0 : 1 + i;
  if (facet == FIXED) return 0;
  FOR(other, i * p->dim) if (p->names[other] == facet) {
    const int is_near = p->near[(size_t)p->members[other / p->dim] * p->dim + other % p->dim];
    if (is_near) p->owner[other] = 1 + i;
    p->owner[at] = p->owner[other];
    return is_near || p->near[side] ? -1 : 1 + other / p->dim;
  }
  return -1;
}

/* Lower the level. Where two basins meet, the lower one stays apart if it is deep enough. */
static void flood(Patch *p, double depth) {
  sort_by_height(p);
  p->parent[0] = 0, p->peak[0] = INFINITY;
  FOR(i, p->size) {
    const double level = p->peak[1 + i] = p->heights[p->members[i]];
    int met[3], count = 0;
    p->parent[1 + i] = 1 + i;
    FOR(k, p->dim) count += (met[count] = meet(p, i, k)) >= 0;
    if (count == 0) continue;
    int highest = met[0];
    FOR(m, count) highest = MIN(highest, met[m]);
    p->parent[1 + i] = highest;
    FOR(m, count) {
      const int a = basin_of(p, highest), b = basin_of(p, met[m]);
      if (a != b && p->peak[MAX(a, b)] <= depth * level) p->parent[MAX(a, b)] = MIN(a, b);
    }
  }
}

/* Write the labels, and return how many there are. */
static int label_patch(Patch *p, double depth, int *labels) {
  double least = INFINITY, most = 0;
  int is_cut = 0, is_fixed = 0, count = 0;
  FOR(i, p->size) {
    const size_t corner = p->members[i];
    least = MIN(least, p->heights[corner]), most = MAX(most, p->heights[corner]);
    FOR(k, p->dim) {
      is_cut |= p->near[corner * p->dim + k];
      is_fixed |= p->facets[corner * p->dim + k] == FIXED;
    }
  }
  if (most <= depth * least && !is_cut) {
    FOR(i, p->size) FOR(k, p->dim) labels[(size_t)p->members[i] * p->dim + k] = -is_fixed;
    return p->size && !is_fixed;
  }
  flood(p, depth);
  FOR(i, 1 + p->size) p->names[i] = FIXED;
  FOR(i, p->size) FOR(k, p->dim) {
    const int basin = basin_of(p, p->owner[i * p->dim + k]);
    if (basin && p->names[basin] == FIXED) p->names[basin] = count++;
    labels[(size_t)p->members[i] * p->dim + k] = p->names[basin];
  }
  return count;
}

/* Each corner of a cell has a vertex, a height, and `dim` facets, which may be FIXED or be the
 * `near` side of an interface. Each such facet gets its basin's number at the vertex, or FIXED. */
int label_basins(int corners, int dim, const int *vertex_of, const double *heights,
                 const int *facets, const int *near, double depth, int vertices, int *counts,
                 int *labels) {
  Arena arena = {0};
  int *ends = reserve_bytes(&arena, sizeof(int) * vertices), most = 0;
  int *members = reserve_bytes(&arena, sizeof(int) * corners);
  FOR(v, vertices) counts[v] = 0;
  FOR(c, corners) counts[vertex_of[c]]++;
  FOR(v, vertices) most = MAX(most, counts[v]);
  Patch p = {.dim = dim, .heights = heights, .facets = facets, .near = near};
  p.parent = reserve_bytes(&arena, sizeof(int) * (most + 1));
  p.peak = reserve_bytes(&arena, sizeof(double) * (most + 1));
  p.owner = reserve_bytes(&arena, sizeof(int) * most * dim);
  p.names = reserve_bytes(&arena, sizeof(int) * (most * dim + 1));
  if (arena.failed) return release(&arena);
  FOR(v, vertices) ends[v] = v ? ends[v - 1] + counts[v - 1] : 0;
  FOR(c, corners) members[ends[vertex_of[c]]++] = c;
  FOR(v, vertices) {
    p.size = counts[v], p.members = members + ends[v] - p.size;
    counts[v] = label_patch(&p, depth, labels);
  }
  return release(&arena);
}

#define AT(row, column) matrix[(row) * width + (column)]

/* Streamline diffusion. The skew part's row sums are the drift's slopes of the hats. */
static void diffuse_along_the_flow(double *matrix, int size, int width) {
  double slopes[size], sum = 0;
  FOR(i, size) {
    slopes[i] = 0;
    FOR(j, size) slopes[i] += AT(i, j) - AT(j, i);
    sum += fabs(slopes[i]);
  }
  if (sum > 0) FOR(i, size) FOR(j, size) AT(i, j) += 0.3 * slopes[i] * (slopes[j] / sum);
}

/* The least diffusion in all directions that outweighs the drift. */
static void upwind(double *matrix, int size, int width) {
  FOR(i, size) FOR(j, i) {
    const double extra = MAX(fabs(AT(i, j) - AT(j, i)) + MIN(AT(i, j) + AT(j, i), 0), 0) / 2;
    AT(i, j) -= extra, AT(j, i) -= extra, AT(i, i) += extra, AT(j, j) += extra;
  }
}

/* projected[cell] = -hats^T matrices[cell] hats, for the unknowns[cell][facet][corner]. They are
 * listed in columns[cell], which is padded to `width` with FIXED. */
void project_on_hats(const Hats *hats, int count, int cell_stride, int row_stride,
                     const double *matrices, const int *orientation, const int *unknowns,
                     const int *stabilisation, int width, int *columns, double *projected) {
  const int facets = hats->facets, corners = hats->corners, modes = hats->linear_modes;
  for (size_t cell = 0; cell < (size_t)count; cell++, unknowns += facets * corners) {
    double *matrix = projected + cell * width * width;
    int *own = columns + cell * width, slot[facets * corners], vertex[width], size = 0;
    FOR(node, facets * corners) {
      int s = 0;
      while (s < size && (own[s] != unknowns[node] || vertex[s] != hats->facet_vertices[node])) s++;
      if (s == size) own[size] = unknowns[node], vertex[size++] = hats->facet_vertices[node];
      slot[node] = s;
    }
    for (int s = size; s < width; s++) own[s] = FIXED;
    memset(matrix, 0, sizeof(double) * width * width);
    const double *values[facets];
    FOR(f, facets)
      values[f] = hats->values +
                  (f * hats->orientations + orientation[cell * facets + f]) * modes * corners;
    FOR(f, facets) FOR(s, modes) {
      const double *row = matrices + cell * cell_stride + (f * hats->modes + s) * row_stride;
      double image[size];
      FOR(j, size) image[j] = 0;
      FOR(g, facets) FOR(c, corners) {
        double sum = 0;
        FOR(t, modes) sum += row[g * hats->modes + t] * values[g][t * corners + c];
        image[slot[g * corners + c]] += sum;
      }
      FOR(c, corners) FOR(j, size) AT(slot[f * corners + c], j) -= values[f][s * corners + c] * image[j];
    }
    if (stabilisation[cell] == ALONG_THE_FLOW) diffuse_along_the_flow(matrix, size, width);
    if (stabilisation[cell] == UPWINDED) upwind(matrix, size, width);
  }
}

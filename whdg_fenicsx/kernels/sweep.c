/* A subdomain's block matrix, its product and its incomplete factors; see smoother.py. */
#include "lanes.h"

/* The usual sizes of a block get code of their own. */
#define WITH_SIZE(size, function, ...)                                                          \
  (size == 1 ? function(1, __VA_ARGS__) : size == 3 ? function(3, __VA_ARGS__)                  \
   : size == 6 ? function(6, __VA_ARGS__) : function(size, __VA_ARGS__))

enum { NONE = -1 };

/* Blocks are stored by column, and four rows are worked on at once. Those beyond the block's last
 * are computed from whatever follows, and dropped. */
typedef double Four __attribute__((vector_size(32), aligned(8)));

INLINED Four times(int n, const double *block, int row, const double *x) {
  Four sum = *(const Four *)(block + row) * x[0];
  for (int j = 1; j < n; j++) sum += *(const Four *)(block + j * n + row) * x[j];
  return sum;
}

#define EACH_FOUR(row, n) for (int row = 0; row < (n); row += 4)
#define EACH_KEPT(l, row, n) FOR(l, 4) if (row + l < (n))

/* sums[facet] += factor × the cells' blocks from the facet to itself. */
void add_diagonal_blocks(const CellMatrices *cells, int count, int per_cell, const int *cell_facets,
                         int n, double factor, double *sums) {
  for (size_t cell = 0; cell < (size_t)count; cell++, cell_facets += per_cell)
    FOR(a, per_cell) FOR(b, per_cell) if (cell_facets[a] == cell_facets[b]) {
      const double *block = cells->values + cell * cells->cell_stride + a * n * cells->row_stride + b * n;
      double *sum = sums + (size_t)cell_facets[a] * n * n;
      FOR(i, n) FOR(j, n) sum[i * n + j] += factor * block[i * cells->row_stride + j];
    }
}

typedef struct {
  int row, side, local; /* the row of the facet that it couples to, and where a cell has it */
} Coupling;

/* Those of a facet that is not fixed to others that are not, by row. */
static int list_couplings(int facet, const int *sides, int per_cell, const int *cell_facets,
                          const int *fixed, const int *rows, Coupling *found) {
  int count = 0;
  FOR(s, 2) if (!fixed[facet] && sides[s] != NONE) FOR(b, per_cell) {
    const int other = cell_facets[sides[s] - sides[s] % per_cell + b];
    if (other == facet || fixed[other]) continue;
    int i = count++;
    for (; i && found[i - 1].row > rows[other]; i--) found[i] = found[i - 1];
    found[i] = (Coupling){rows[other], sides[s], b};
  }
  return count;
}

INLINED void transpose(int n, double *restrict block, const double *from, size_t stride, double factor) {
  FOR(i, n) FOR(j, n) block[j * n + i] = factor * from[i * stride + j];
}

/* The first `own` cells are the `chosen` ones of the matrices, and the others are their extras. */
int assemble_blocks(Blocks *m, const CellMatrices *matrices, int own, const int *chosen, int cells,
                    int per_cell, const int *cell_facets, const int *fixed, const int *order,
                    const double *diagonals, double factor, double *values) {
  Arena arena = {0};
  int(*sides)[2] = reserve_bytes(&arena, sizeof(*sides) * m->count);
  if (arena.failed) return release(&arena);
  const size_t n = m->block, size = per_cell * n;
  Coupling found[2 * per_cell];
  FOR(row, m->count) m->rows[order[row]] = row, sides[row][0] = sides[row][1] = NONE;
  FOR(side, cells * per_cell) sides[cell_facets[side]][sides[cell_facets[side]][0] != NONE] = side;
  int lower = 0, upper = m->count;
  FOR(cell, cells) FOR(a, per_cell) FOR(b, a) {
    const int f = cell_facets[cell * per_cell + a], g = cell_facets[cell * per_cell + b];
    upper += f != g && !fixed[f] && !fixed[g];
  }
  FOR(row, m->count) {
    const int facet = order[row];
    const int count = list_couplings(facet, sides[facet], per_cell, cell_facets, fixed, m->rows, found);
    m->starts[row] = lower, m->starts[m->count + row] = upper;
    FOR(i, count) {
      const size_t at = found[i].row < row ? lower++ : upper++, cell = found[i].side / per_cell;
      const int is_own = cell < (size_t)own;
      const size_t stride = is_own ? (size_t)matrices->row_stride : size;
      const double *matrix = is_own ? matrices->values + (size_t)chosen[cell] * matrices->cell_stride
                                    : matrices->extras + (cell - own) * size * size;
      m->columns[at] = order[found[i].row];
      WITH_SIZE(n, transpose, values + at * n * n,
                matrix + found[i].side % per_cell * n * stride + found[i].local * n, stride, factor);
    }
    transpose(n, values + lower * n * n, diagonals + facet * n * n, n, 1);
    m->columns[lower++] = facet;
  }
  m->starts[2 * m->count] = upper;
  memset(values + upper * n * n, 0, sizeof(Four));
  return release(&arena);
}

/* Gauss-Jordan, with columns swapped for the largest pivot. */
INLINED void invert(int n, double *block) {
  double work[n][2 * n];
  FOR(j, n) FOR(i, n) work[j][i] = block[j * n + i], work[j][n + i] = i == j;
  FOR(k, n) {
    int best = k;
    for (int j = k + 1; j < n; j++) best = fabs(work[j][k]) > fabs(work[best][k]) ? j : best;
    const double reciprocal = 1 / work[best][k];
    FOR(i, 2 * n) {
      const double moved = work[best][i] * reciprocal;
      work[best][i] = work[k][i], work[k][i] = moved;
    }
    FOR(j, n) if (j != k) {
      const double multiple = work[j][k];
      FOR(i, 2 * n) work[j][i] -= multiple * work[k][i];
    }
  }
  FOR(j, n) FOR(i, n) block[j * n + i] = work[j][n + i];
}

INLINED void factorise_rows(int n, const Blocks *m, const double *matrix, double *factors, int *at) {
  const int *upper = m->starts + m->count;
  const size_t area = n * n;
  FOR(row, m->count) {
    const int diagonal = m->starts[row + 1] - 1;
    const int spans[2][2] = {{m->starts[row], diagonal + 1}, {upper[row], upper[row + 1]}};
    FOR(s, 2) {
      memcpy(factors + spans[s][0] * area, matrix + spans[s][0] * area,
             sizeof(double) * area * (spans[s][1] - spans[s][0]));
      for (int k = spans[s][0]; k < spans[s][1]; k++) at[m->columns[k]] = k;
    }
    for (int k = m->starts[row]; k < diagonal; k++) {
      const int earlier = m->rows[m->columns[k]];
      for (int u = upper[earlier]; u < upper[earlier + 1]; u++) {
        if (at[m->columns[u]] == NONE) continue;
        double *target = factors + at[m->columns[u]] * area;
        FOR(j, n) EACH_FOUR(i, n) {
          const Four product = times(n, factors + k * area, i, factors + u * area + j * n);
          EACH_KEPT(l, i, n) target[j * n + i + l] -= product[l];
        }
      }
    }
    invert(n, factors + diagonal * area);
    for (size_t j = (size_t)upper[row] * n; j < (size_t)upper[row + 1] * n; j++) {
      double column[n];
      memcpy(column, factors + j * n, sizeof(column));
      EACH_FOUR(i, n) {
        const Four product = times(n, factors + diagonal * area, i, column);
        EACH_KEPT(l, i, n) factors[j * n + i + l] = product[l];
      }
    }
    FOR(s, 2) for (int k = spans[s][0]; k < spans[s][1]; k++) at[m->columns[k]] = NONE;
  }
}

/* With no fill. L has the inverses on its diagonal, and U has a unit one. */
int factorise_blocks(const Blocks *m, const double *matrix, double *factors) {
  Arena arena = {0};
  int *at = reserve_bytes(&arena, sizeof(int) * m->count); /* each facet's block in this row */
  if (arena.failed) return release(&arena);
  FOR(facet, m->count) at[facet] = NONE;
  WITH_SIZE(m->block, factorise_rows, m, matrix, factors, at);
  return release(&arena);
}

/* The values of the rank's own facets, and those of the others. */
typedef struct {
  double *own, *foreign;
} Vector;

INLINED double *entry(int n, const Blocks *m, Vector v, size_t facet) {
  return facet < (size_t)m->owned ? v.own + facet * n : v.foreign + (facet - m->owned) * n;
}

INLINED Four row_times(int n, const Blocks *m, const double *blocks, int from, int to, int i, Vector x) {
  Four sum = {0};
  for (size_t k = from; k < (size_t)to; k++) sum += times(n, blocks + k * n * n, i, entry(n, m, x, m->columns[k]));
  return sum;
}

INLINED void multiply_rows(int n, const Blocks *m, const double *blocks, Vector x, Vector y) {
  const int *lower = m->starts, *upper = m->starts + m->count;
  FOR(row, m->count) EACH_FOUR(i, n) {
    const Four sum = row_times(n, m, blocks, lower[row], lower[row + 1], i, x) +
                     row_times(n, m, blocks, upper[row], upper[row + 1], i, x);
    double *out = entry(n, m, y, m->columns[lower[row + 1] - 1]);
    EACH_KEPT(l, i, n) out[i + l] = sum[l];
  }
}

INLINED void sweep_rows(int n, const Blocks *m, const double *factors, Vector rhs, Vector x) {
  const int *lower = m->starts, *upper = m->starts + m->count;
  double left[n];
  FOR(row, m->count) {
    const size_t diagonal = lower[row + 1] - 1;
    const double *given = entry(n, m, rhs, m->columns[diagonal]);
    double *out = entry(n, m, x, m->columns[diagonal]);
    EACH_FOUR(i, n) {
      const Four sum = row_times(n, m, factors, lower[row], diagonal, i, x);
      EACH_KEPT(l, i, n) left[i + l] = given[i + l] - sum[l];
    }
    EACH_FOUR(i, n) {
      const Four product = times(n, factors + diagonal * n * n, i, left);
      EACH_KEPT(l, i, n) out[i + l] = product[l];
    }
  }
  for (int row = m->count - 1; row >= 0; row--) EACH_FOUR(i, n) {
    const Four sum = row_times(n, m, factors, upper[row], upper[row + 1], i, x);
    double *out = entry(n, m, x, m->columns[lower[row + 1] - 1]);
    EACH_KEPT(l, i, n) out[i + l] -= sum[l];
  }
}

void multiply_blocks(const Blocks *m, const double *blocks, double *x, double *foreign_x, double *y,
                     double *foreign_y) {
  const Blocks own = *m;
  WITH_SIZE(m->block, multiply_rows, &own, blocks, (Vector){x, foreign_x}, (Vector){y, foreign_y});
}

void sweep_blocks(const Blocks *m, const double *factors, double *rhs, double *foreign_rhs, double *x,
                  double *foreign_x) {
  const Blocks own = *m;
  WITH_SIZE(m->block, sweep_rows, &own, factors, (Vector){rhs, foreign_rhs}, (Vector){x, foreign_x});
}

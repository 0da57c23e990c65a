#include "grids.h"

/* As in grids.py, the rows of all tables are padded to a multiple of this. */
#define PADDED(n) (((n) + 7) / 8 * 8)

/* Inlined for each shape of a block, so that its sums stay in registers. */
static inline __attribute__((always_inline)) void contract_in_blocks(
    const double *table, int n, int m, int rest, const Lanes *restrict in, Lanes *restrict out,
    int width, int depth) {
  for (int r = 0; r < rest; r += depth)
    for (int i = 0; i < m; i += width) {
      const Lanes *rows[3];
      Lanes sum[3][8];
      FOR(s, depth) rows[s] = in + (size_t)MIN(r + s, rest - 1) * n;
      FOR(s, depth) FOR(j, width) sum[s][j] = splat(0);
      const double *entries = table + i;
      for (int q = 0; q < n; q++, entries += PADDED(m))
        FOR(s, depth) FOR(j, width) sum[s][j] += entries[j] * rows[s][q];
      FOR(s, depth) FOR(j, width)
        if (i + j < m && r + s < rest) out[(size_t)(i + j) * rest + r + s] = sum[s][j];
    }
}

/* out[m][rest] = (in[rest][n] table[n][m])^T. After one for each axis, they are in order again. */
static void contract(const double *table, int n, int m, int rest, const Lanes *in, Lanes *out) {
  if (rest == 1 && m > 4)
    contract_in_blocks(table, n, m, rest, in, out, 8, 1);
  else if (rest == 1)
    contract_in_blocks(table, n, m, rest, in, out, 4, 1);
  else
    contract_in_blocks(table, n, m, rest, in, out, 4, 3);
}

void sample(const Grid *grid, const Lanes *coefficients, int size, int slope,
            Lanes *const scratch[2], Lanes *out) {
  if (size == 1) {
    FOR(q, grid->size) out[q] = slope == VALUES ? coefficients[0] : splat(0);
    return;
  }
  const int axes = grid->axes, n = grid->powers[(size - 1) * axes] + 1;
  FOR(i, size) {
    int place = 0;
    FOR(a, axes) place = place * n + grid->powers[i * axes + a];
    scratch[axes % 2][place] = coefficients[i];
  }
  for (int a = axes - 1; a >= 0; a--) {
    const int sloped = slope != VALUES && (axes == 1 || a == slope);
    size /= n;
    contract(sloped ? grid->slopes[slope] : grid->tables[a], n, grid->points[a], size,
             scratch[(a + 1) % 2], a ? scratch[a % 2] : out);
    size *= grid->points[a];
  }
}

const Lanes *sum_up(const Sums *sums, const Lanes *values, int size, Lanes *const scratch[2]) {
  FOR(s, sums->stages) {
    size /= sums->inputs[s];
    contract(sums->tables[s], sums->inputs[s], sums->outputs[s], size, values, scratch[s % 2]);
    values = scratch[s % 2], size *= sums->outputs[s];
  }
  return values;
}

void store_sums(const Sums *sums, const Lanes *values, int size, Lanes *const scratch[2],
                Lanes *out) {
  const Lanes *found = sum_up(sums, values, size, scratch);
  FOR(i, sums->size) out[i] = found[sums->places[i]];
}

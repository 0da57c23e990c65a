/* Gaussian elimination in one dense matrix, with the SIMD lanes along its rows. */
#pragma once
#include "lanes.h"

/* The unknowns that are eliminated come first. Their columns are padded with zeros to whole
 * `Lanes`, and so are the others. */
typedef struct {
  double *entries;
  size_t stride;
  int pivots, rows;
  int *swaps; /* [pivot]: the row that it came from */
} Dense;

static inline int in_whole_lanes(int count) { return (count + LANES - 1) / LANES * LANES; }

/* Leaves L, with the reciprocals on its diagonal, a unit U, and the Schur complement. The pivots
 * come from their own rows alone. One that is zero is skipped, and their number is returned. */
int eliminate_dense(const Dense *matrix, int columns);

typedef double Unaligned __attribute__((vector_size(8 * LANES), aligned(8)));

/* y += factor x */
static inline void add_multiple(double *restrict y, double factor, const double *restrict x, int size) {
  int i = 0;
  for (; i + LANES <= size; i += LANES) *(Unaligned *)(y + i) += factor * *(const Unaligned *)(x + i);
  FOR(l, LANES - 1) if (i + l < size) y[i + l] += factor * x[i + l];
}

static inline double dot_product(const double *x, const double *y, int size) {
  Lanes sums = splat(0);
  double sum = 0;
  int i = 0;
  for (; i + LANES <= size; i += LANES) sums += *(const Unaligned *)(x + i) * *(const Unaligned *)(y + i);
  FOR(l, LANES - 1) if (i + l < size) sum += x[i + l] * y[i + l];
  if (i == 0) return sum;
  for (int half = LANES / 2; half; half /= 2) FOR(l, half) sums[l] += sums[l + half];
  return sum + sums[0];
}

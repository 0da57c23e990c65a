/* A recursive LU factorisation, which does nearly all its work in one matrix product. Most fronts
 * have a few dozen rows, where a call to BLAS would cost more than the arithmetic. */
#include "dense.h"

#define AT(row, column) m->entries[(row) * m->stride + (column)]
#define VECTOR(row, column) (*(Lanes *)&AT(row, column))

typedef struct {
  int from, to;
} Span;

/* A tile fills the registers, DEPTH rows of it the first cache, and a BAND the second. */
enum { ROWS = LANES, VECTORS = 3, DEPTH = 128, BAND = 384 };

INLINED void update_strip(const Dense *m, Span rows, int column, Span inner, int vectors) {
  const int depth = inner.to - inner.from;
  Lanes right[DEPTH][VECTORS];
  FOR(k, depth) FOR(v, vectors) right[k][v] = VECTOR(inner.from + k, column + v * LANES);
  for (int row = rows.from; row < rows.to; row += ROWS) {
    const double *left[ROWS];
    Lanes sum[ROWS][VECTORS];
    FOR(r, ROWS) {
      const int own = MIN(row + r, rows.to - 1);
      left[r] = &AT(own, inner.from);
      FOR(v, vectors) sum[r][v] = splat(0), __builtin_prefetch(&AT(own, column + v * LANES));
    }
    FOR(k, depth) FOR(r, ROWS) FOR(v, vectors) sum[r][v] += left[r][k] * right[k][v];
    FOR(r, ROWS) if (row + r < rows.to) FOR(v, vectors) VECTOR(row + r, column + v * LANES) -= sum[r][v];
  }
}

/* [rows, columns] -= [rows, inner] [inner, columns] */
SHARED void subtract_product(const Dense *shared, Span rows, Span columns, Span inner) {
  const Dense own = *shared, *m = &own;
  for (int k = inner.from; k < inner.to; k += DEPTH)
    for (int row = rows.from; row < rows.to; row += BAND) {
      const Span band = {row, MIN(row + BAND, rows.to)}, layer = {k, MIN(k + DEPTH, inner.to)};
      int column = columns.from;
      for (; column + VECTORS * LANES <= columns.to; column += VECTORS * LANES)
        update_strip(m, band, column, layer, VECTORS);
      for (; column < columns.to; column += LANES) update_strip(m, band, column, layer, 1);
    }
}

static int middle_of(Span span) { return span.from + in_whole_lanes((span.to - span.from) / 2); }

/* Turn these rows into those of U. */
SHARED void solve_lower(const Dense *m, Span rows, Span columns) {
  if (rows.to - rows.from > LANES) {
    const Span upper = {rows.from, middle_of(rows)}, lower = {upper.to, rows.to};
    solve_lower(m, upper, columns);
    subtract_product(m, lower, columns, upper);
    return solve_lower(m, lower, columns);
  }
  for (int row = rows.from; row < rows.to; row++)
    for (int column = columns.from; column < columns.to; column += LANES) {
      Lanes sum = VECTOR(row, column);
      for (int k = rows.from; k < row; k++) sum -= AT(row, k) * VECTOR(k, column);
      VECTOR(row, column) = sum * AT(row, row);
    }
}

/* The diagonal is preferred, since it keeps small densities accurate. */
static void choose_pivot(const Dense *m, int k) {
  double enough = 100 * fabs(AT(k, k));
  int best = k;
  for (int row = k + 1; row < m->pivots; row++)
    if (fabs(AT(row, k)) > enough) enough = fabs(AT(best = row, k));
  if ((m->swaps[k] = best) == k) return;
  for (size_t column = 0; column < m->stride; column += LANES) {
    const Lanes kept = VECTOR(k, column);
    VECTOR(k, column) = VECTOR(best, column), VECTOR(best, column) = kept;
  }
}

static int factorise_panel(const Dense *shared, Span columns) {
  const Dense own = *shared, *m = &own;
  int zeros = 0;
  Mask lane;
  FOR(l, LANES) lane[l] = columns.from + l;
  for (int k = columns.from; k < columns.to; k++) {
    choose_pivot(m, k);
    zeros += AT(k, k) == 0;
    const double reciprocal = AT(k, k) == 0 ? 0 : 1 / AT(k, k);
    const Lanes old = VECTOR(k, columns.from), upper = (Lanes)((Mask)(old * reciprocal) & (lane > k));
    VECTOR(k, columns.from) = (Lanes)((Mask)upper | ((Mask)old & (lane < k)));
    AT(k, k) = reciprocal;
    for (int row = k + 1; row < m->rows; row++) VECTOR(row, columns.from) -= AT(row, k) * upper;
  }
  return zeros;
}

static void catch_up_with(const Dense *m, Span pivots, Span columns) {
  solve_lower(m, pivots, columns);
  subtract_product(m, (Span){pivots.to, m->rows}, columns, pivots);
}

SHARED int factorise_columns(const Dense *m, Span columns) {
  if (columns.to - columns.from <= LANES) return factorise_panel(m, columns);
  const Span left = {columns.from, middle_of(columns)}, right = {left.to, columns.to};
  const int zeros = factorise_columns(m, left);
  catch_up_with(m, left, (Span){right.from, in_whole_lanes(right.to)});
  return zeros + factorise_columns(m, right);
}

int eliminate_dense(const Dense *m, int columns) {
  const Span pivots = {0, m->pivots};
  const int zeros = factorise_columns(m, pivots);
  catch_up_with(m, pivots, (Span){in_whole_lanes(m->pivots), columns});
  return zeros;
}

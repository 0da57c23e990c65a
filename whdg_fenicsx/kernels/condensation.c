/* Static condensation of local tensors [local, trace] x [local, trace, right-hand sides]. */
#include "lanes.h"

#define AT(row, column) tensor[(size_t)(row) * columns + (column)]

enum { WIDEST = 9 }; /* of the panels of columns that are solved for together */

/* x = block^T x, for some vectors x whose entries are `stride` apart. */
INLINED void transform_vectors(Lanes *x, int count, size_t step, size_t stride, const Lanes *block,
                               int width, int size) {
  Lanes old[size];
  for (; count--; x += step) {
    FOR(s, size) old[s] = x[s * stride];
    FOR(t, size) {
      Lanes sum = old[0] * block[t];
      for (int s = 1; s < size; s++) sum += old[s] * block[s * width + t];
      x[t * stride] = sum;
    }
  }
}

SHARED void transform_block(Lanes *x, int count, size_t step, size_t stride,
                            const Lanes *restrict block, int width, int size) {
  if (size == 1)
    transform_vectors(x, count, step, stride, block, width, 1);
  else if (size == 2)
    transform_vectors(x, count, step, stride, block, width, 2);
  else if (size == 3)
    transform_vectors(x, count, step, stride, block, width, 3);
  else
    transform_vectors(x, count, step, stride, block, width, size);
}

/* The end of the diagonal block that starts at `from`. Turning a facet mixes no degrees. */
static int block_end(const Lanes *matrix, int size, int from) {
  int to = from + 1;
  for (int i = from; i < to; i++)
    for (int j = to; j < size; j++)
      if (any((matrix[i * size + j] != 0) | (matrix[j * size + i] != 0))) to = j + 1;
  return to;
}

/* Rewrite the kept trace rows and columns in the basis that both cells of a facet share. */
static void orient_traces(const Condensation *plan, const int *group, Lanes *transform,
                          Lanes *tensor) {
  const int size = plan->trace_size, columns = plan->columns, local = plan->local;
  FOR(facet, plan->facets) {
    int kind[LANES], turned = 0;
    FOR(l, LANES) turned |= kind[l] = plan->orientation[(size_t)group[l] * plan->facets + facet];
    if (!turned) continue;
    gather(transform, plan->transforms, size * size, kind);
    for (int from = 0, to; from < size; from = to) {
      to = block_end(transform, size, from);
      const Lanes *block = transform + from * (size + 1);
      if (to - from == 1 && !any(*block != 1)) continue;
      const int start = local + facet * size + from;
      transform_block(&AT(0, start), plan->rows, columns, 1, block, size, to - from);
      transform_block(&AT(start, local), columns - local, 1, columns, block, size, to - from);
    }
  }
}

/* tensor -= (tensor profile - reaction) amplitude^T, for vectors [cell][row]. */
void subtract_rest(int count, const int *cells, int rows, int columns, double *interleaved,
                   const double *profile, const double *reaction, const double *amplitude) {
  Lanes shape[rows], lost[rows], measure[rows], *tensor = (Lanes *)interleaved;
  for (int first = 0; first < count; first += LANES, tensor += (size_t)rows * columns) {
    int group[LANES], start = 0;
    select_group(count, cells, first, group);
    gather(measure, amplitude, rows, group);
    while (start < rows && !any(measure[start] != 0)) start++;
    if (start == rows) continue;
    gather(shape, profile, rows, group);
    gather(lost, reaction, rows, group);
    FOR(i, rows) {
      Lanes moved = -lost[i];
      FOR(j, rows) moved += AT(i, j) * shape[j];
      for (int j = start; j < rows; j++) AT(i, j) -= moved * measure[j];
    }
  }
}

/* Threshold pivoting: a lane swaps rows only for a much larger pivot. Returns whether any did. */
static int pivot(Lanes *tensor, int columns, int local, int k) {
  const Lanes enough = 4 * magnitude(AT(k, k));
  Mask weak = {0};
  for (int i = k + 1; i < local; i++) weak |= magnitude(AT(i, k)) > enough;
  FOR(l, LANES) if (weak[l]) {
    int best = k;
    for (int i = k + 1; i < local; i++)
      if (fabs(AT(i, k)[l]) > fabs(AT(best, k)[l])) best = i;
    FOR(j, columns) {
      const double kept = AT(k, j)[l];
      AT(k, j)[l] = AT(best, j)[l];
      AT(best, j)[l] = kept;
    }
  }
  return any(weak);
}

/* The columns in which a row of the factors is not zero: the blocks of the flux are sparse. */
typedef struct {
  int below, count, *columns; /* the first `below` lie left of the diagonal */
} Pattern;

/* to = from - Σ factors[k] others[k], over the `used` rows k of others, which are `stride` apart.
 * Inlined for each constant width, so that the sums stay in registers. */
INLINED void update_row(Lanes *to, const Lanes *from, const Lanes *factors, const Lanes *others,
                        size_t stride, const int *used, int count, int width) {
  Lanes sum[WIDEST];
  FOR(s, width) sum[s] = from[s];
  FOR(c, count) {
    const Lanes factor = factors[used[c]], *other = others + used[c] * stride;
    FOR(s, width) sum[s] -= factor * other[s];
  }
  FOR(s, width) to[s] = sum[s];
}

/* The rows that are read again and again lie side by side in `panel`. At the tensor's stride
 * they could evict each other from the cache. */
INLINED void solve_panel(Lanes *tensor, int rows, int columns, int local, const Pattern *p,
                         Lanes *panel, int from, int width) {
  FOR(i, local)
    update_row(panel + i * width, &AT(i, from), &AT(i, 0), panel, width, p[i].columns,
               p[i].below, width);
  for (int i = local - 1; i >= 0; i--) {
    Lanes row[WIDEST];
    const Lanes reciprocal = AT(i, i);
    update_row(row, panel + i * width, &AT(i, 0), panel, width, p[i].columns + p[i].below,
               p[i].count - p[i].below, width);
    FOR(s, width) (&AT(i, from))[s] = panel[i * width + s] = row[s] * reciprocal;
  }
  for (int i = local; i < rows; i++)
    update_row(&AT(i, from), &AT(i, from), &AT(i, 0), panel, width, p[i].columns, p[i].count, width);
}

static void extend_pattern(Pattern *pattern, const Lanes *row, int from, int to) {
  int *columns = pattern->columns, count = pattern->count;
  for (int k = from; k < to; k++) columns[count] = k, count += any(row[k] != 0);
  pattern->count = count;
}

/* Apply the eliminations so far to some more columns. Those of their leading zeros do nothing. */
INLINED void catch_up(Lanes *tensor, int columns, int local, const Pattern *p, int from, int width) {
  int top = 0;
  while (top < from && !any_nonzero(&AT(top, from), width)) top++;
  for (int i = top + 1; i < local; i++) {
    int skipped = 0;
    while (skipped < p[i].count && p[i].columns[skipped] < top) skipped++;
    if (skipped < p[i].count)
      update_row(&AT(i, from), &AT(i, from), &AT(i, 0), &AT(0, from), columns,
                 p[i].columns + skipped, p[i].count - skipped, width);
  }
}

/* A few columns at a time, so that most updates add up in registers. */
static void factorise(Lanes *tensor, int rows, int columns, int local, int unpivoted,
                      Pattern *patterns) {
  FOR(i, rows) patterns[i].count = 0;
  for (int from = 0, to; from < local; from = to) {
    to = from + (local - from < 4 ? 1 : 4);
    if (to - from == 4)
      catch_up(tensor, columns, local, patterns, from, 4);
    else
      catch_up(tensor, columns, local, patterns, from, 1);
    for (int k = from; k < to; k++) {
      if (k >= unpivoted && pivot(tensor, columns, local, k))
        for (int i = k; i < local; i++) patterns[i].count = 0, extend_pattern(patterns + i, &AT(i, 0), 0, k);
      const Lanes reciprocal = AT(k, k) = 1 / AT(k, k);
      for (int i = k + 1; i < local; i++) {
        if (!any(AT(i, k) != 0)) continue;
        const Lanes multiplier = AT(i, k) *= reciprocal;
        patterns[i].columns[patterns[i].count++] = k;
        for (int j = k + 1; j < to; j++) AT(i, j) -= multiplier * AT(k, j);
      }
    }
  }
  FOR(i, rows) {
    patterns[i].below = patterns[i].count;
    extend_pattern(patterns + i, &AT(i, 0), i < local ? i + 1 : 0, local);
  }
}

typedef struct {
  Pattern *patterns;
  Lanes *panel;
} Scratch;

static Scratch reserve_scratch(Arena *arena, int rows, int local) {
  Pattern *patterns = reserve_bytes(arena, sizeof(Pattern) * rows);
  int *columns = reserve_bytes(arena, sizeof(int) * rows * local);
  Lanes *panel = reserve(arena, local * WIDEST);
  if (!arena->failed) FOR(i, rows) patterns[i].columns = columns + i * local;
  return (Scratch){patterns, panel};
}

/* The kept columns go in panels of nearly equal widths, which fit the first-level cache. */
static void eliminate(Lanes *tensor, int rows, int columns, int local, int unpivoted, Scratch s) {
  factorise(tensor, rows, columns, local, unpivoted, s.patterns);
  for (int from = local, panels = (columns - local + WIDEST - 1) / WIDEST; panels; panels--) {
    const int width = (columns - from) / panels;
    switch (width) {
#define CASE(n) case n: solve_panel(tensor, rows, columns, local, s.patterns, s.panel, from, n); break;
      CASE(1) CASE(2) CASE(3) CASE(4) CASE(5) CASE(6) CASE(7) CASE(8) CASE(9)
#undef CASE
    }
    from += width;
  }
}

static void store_response(Lanes *tensor, int rows, int columns, int local, int lanes,
                           const int *cells, double *response) {
  const int kept = columns - local;
  FOR(i, rows) {
    if (i < local) FOR(j, kept) AT(i, local + j) = -AT(i, local + j);
    FOR(l, lanes) {
      double *out = response + ((size_t)cells[l] * rows + i) * kept;
      FOR(j, kept) out[j] = AT(i, local + j)[l];
    }
  }
}

/* With local rows reading tensor [x, y] = 0, response[place] maps y, which holds the traces and
 * the multiples of the right-hand sides, to x and to the values of the trace rows. */
int condense(const Condensation *plan, int count, const int *cells, double *interleaved,
             const int *places, double *response) {
  const int rows = plan->rows, columns = plan->columns, local = plan->local;
  Arena arena = {0};
  const Scratch scratch = reserve_scratch(&arena, rows, local);
  Lanes *transform = reserve(&arena, plan->trace_size * plan->trace_size);
  Lanes *tensor = (Lanes *)interleaved;
  for (int first = 0; first < count && !arena.failed; first += LANES) {
    int group[LANES];
    select_group(count, cells, first, group);
    eliminate(tensor, rows, columns, local, plan->unpivoted, scratch);
    orient_traces(plan, group, transform, tensor);
    store_response(tensor, rows, columns, local, MIN(LANES, count - first), places + first, response);
    tensor += (size_t)rows * columns;
  }
  return release(&arena);
}

/* The same without pivoting or turning, for some rows and columns of strided tensors[cell], and
 * right sides side_values[cell][side][row]. */
int condense_picked(int count, const double *tensors, int cell_stride, int row_stride,
                    int column_stride, int size, const int *picks, int local, int sides,
                    int side_size, const double *side_values, double *response) {
  Arena arena = {0};
  const int columns = size + sides;
  const Scratch scratch = reserve_scratch(&arena, size, local);
  Lanes *tensor = reserve(&arena, (size_t)size * columns);
  for (int first = 0; first < count && !arena.failed; first += LANES) {
    int cells[LANES];
    const double *own[LANES];
    FOR(l, LANES) cells[l] = MIN(first + l, count - 1), own[l] = tensors + (size_t)cells[l] * cell_stride;
    FOR(i, size) {
      FOR(j, size) {
        Lanes entry;
        FOR(l, LANES) entry[l] = own[l][picks[i] * row_stride + picks[j] * column_stride];
        AT(i, j) = entry;
      }
      FOR(s, sides) FOR(l, LANES)
        AT(i, size + s)[l] = side_values[((size_t)cells[l] * sides + s) * side_size + picks[i]];
    }
    eliminate(tensor, size, columns, local, local, scratch);
    store_response(tensor, size, columns, local, MIN(LANES, count - first), cells, response);
  }
  return release(&arena);
}

/* out[cell] = response[cell][first_row:] (the traces of the cell's facets, loads[cell]). */
void apply_response(int count, int rows, int first_row, const double *response, int facets,
                    int size, const int *cell_facets, const double *traces, int load_size,
                    const double *loads, double *out) {
  const int kept = facets * size + load_size, whole = kept / 4 * 4;
  typedef double Four __attribute__((vector_size(32), aligned(8)));
  const size_t ahead = (size_t)rows * kept; /* the same entry of the next cell */
  double y[kept];
  for (size_t cell = 0; cell < (size_t)count; cell++) {
    FOR(f, facets) FOR(t, size)
      y[f * size + t] = traces[(size_t)cell_facets[cell * facets + f] * size + t];
    FOR(j, load_size) y[facets * size + j] = loads[cell * load_size + j];
    for (int i = first_row; i < rows; i++) {
      const double *row = response + (cell * rows + i) * kept;
      Four sum = {0};
      for (int j = 0; j < whole; j += 4) {
        __builtin_prefetch(row + j + ahead);
        sum += *(const Four *)(row + j) * *(const Four *)(y + j);
      }
      double total = (sum[0] + sum[1]) + (sum[2] + sum[3]);
      FOR(j, 3) if (whole + j < kept) total += row[whole + j] * y[whole + j];
      *out++ = total;
    }
  }
}

/* Pack scale * matrices[cell] without the rows and columns of fixed blocks, and if they are given,
 * times factors[cell] on its rows and columns. norms[cell][a][b] is the sum of the magnitudes in
 * block (a, b), over the block's size, with the factors alone. */
void pack_blocks(int count, int cell_stride, int row_stride, int blocks, int size,
                 const double *matrices, const int *fixed, double scale, const double *row_factors,
                 const double *column_factors, double *restrict packed, double *restrict norms) {
  const int n = blocks * size;
  double kept[n], sums[n], ones[n];
  FOR(j, n) ones[j] = 1;
  for (size_t cell = 0; cell < (size_t)count; cell++, fixed += blocks) {
    const double *columns = column_factors ? column_factors + cell * n : ones;
    FOR(b, blocks) FOR(j, size) kept[b * size + j] = fixed[b] ? 0 : scale;
    FOR(a, blocks) {
      FOR(j, n) sums[j] = 0;
      for (int i = a * size; i < (a + 1) * size; i++, packed += n) {
        const double *row = matrices + cell * cell_stride + i * row_stride;
        const double factor = row_factors ? row_factors[cell * n + i] : 1, free = !fixed[a];
        FOR(j, n) {
          const double entry = row[j] * factor * columns[j];
          sums[j] += fabs(entry), packed[j] = free * kept[j] * entry;
        }
      }
      FOR(b, blocks) {
        double sum = 0;
        FOR(j, size) sum += sums[b * size + j];
        *norms++ = sum / size;
      }
    }
  }
}

/* terms[cell] = |matrices[cell]| sizes[cell], or the same for the transposes. */
void absolute_products(int count, int cell_stride, int row_stride, int n, const double *matrices,
                       int transposed, const double *sizes, double *restrict terms) {
  for (size_t cell = 0; cell < (size_t)count; cell++, sizes += n, terms += n) {
    const double *matrix = matrices + cell * cell_stride;
    FOR(i, n) terms[i] = 0;
    if (transposed)
      FOR(i, n) FOR(j, n) terms[j] += fabs(matrix[i * row_stride + j]) * sizes[i];
    else
      FOR(j, n) FOR(i, n) terms[i] += fabs(matrix[i * row_stride + j]) * sizes[j];
  }
}

int solve_definite(int count, int size, const double *matrices, const double *rhs,
                   double *solutions) {
  Arena arena = {0};
  const int columns = size + 1;
  Lanes *tensor = reserve(&arena, (size_t)size * columns);
  const Scratch scratch = reserve_scratch(&arena, size, size);
  for (int first = 0; first < count && !arena.failed; first += LANES) {
    FOR(i, size) FOR(l, LANES) {
      const size_t row = (size_t)MIN(first + l, count - 1) * size + i;
      FOR(j, size) AT(i, j)[l] = matrices[row * size + j];
      AT(i, size)[l] = rhs[row];
    }
    eliminate(tensor, size, columns, size, size, scratch);
    FOR(l, MIN(LANES, count - first)) FOR(i, size)
      solutions[(size_t)(first + l) * size + i] = AT(i, size)[l];
  }
  return release(&arena);
}

#include "dual.h"

#include <setjmp.h>

typedef double Unaligned __attribute__((vector_size(8 * LANES), aligned(8)));

static void *take(Tape *tape, size_t bytes) {
  void *block = tape->memory + tape->used;
  if ((tape->used += (bytes + 63) / 64 * 64) > tape->capacity)
    longjmp(*(jmp_buf *)tape->when_full, 1);
  return block;
}

static Lanes *lanes(Tape *tape, int size) { return take(tape, sizeof(Lanes) * size); }

static double *scratch(Tape *tape, int size) { return take(tape, sizeof(double) * size); }

double *numbers(Tape *tape, int size) {
  Lanes *block = lanes(tape, size / LANES + 1);
  FOR(i, size / LANES + 1) block[i] = splat(0);
  return (double *)block;
}

Dual constants(Tape *tape, int size, const double *values) {
  return (Dual){size, values ? values : numbers(tape, size), (Lanes **)numbers(tape, tape->chunks)};
}

static Lanes *zero_chunk(Tape *tape, Dual x, int chunk) {
  if (!x.slope[chunk]) x.slope[chunk] = (Lanes *)numbers(tape, x.size * LANES);
  return x.slope[chunk];
}

Dual unknowns(Tape *tape, int first_column, int size, const double *values) {
  const Dual x = constants(tape, size, values);
  if (tape->chunks)
    FOR(i, size) {
      const int place = tape->places[first_column + i];
      zero_chunk(tape, x, place / LANES)[i][place % LANES] = 1;
    }
  return x;
}

Dual part(Tape *tape, Dual x, int first, int size) {
  const Dual y = constants(tape, size, x.value + first);
  FOR(k, tape->chunks)
    if (x.slope[k] && any_nonzero(x.slope[k] + first, size)) y.slope[k] = x.slope[k] + first;
  return y;
}

Dual picked(Tape *tape, Dual x, int size, const int *indices) {
  double *value = scratch(tape, size);
  const Dual y = constants(tape, size, value);
  FOR(i, size) value[i] = x.value[indices[i]];
  FOR(k, tape->chunks)
    if (x.slope[k]) {
      y.slope[k] = lanes(tape, size);
      FOR(i, size) y.slope[k][i] = x.slope[k][indices[i]];
    }
  return y;
}

Dual joined(Tape *tape, int count, const Dual *parts) {
  int size = 0, first = 0;
  FOR(p, count) size += parts[p].size;
  double *value = scratch(tape, size);
  const Dual y = constants(tape, size, value);
  for (const Dual *x = parts; x < parts + count; first += x++->size) {
    memcpy(value + first, x->value, sizeof(double) * x->size);
    FOR(k, tape->chunks)
      if (x->slope[k]) memcpy(zero_chunk(tape, y, k) + first, x->slope[k], sizeof(Lanes) * x->size);
  }
  return y;
}

/* Inlined for each constant block, so that its sums stay in registers. */
INLINED void multiply_block(int rows, int chunks, const double *matrix, int down, int across,
                            int size, Lanes *const *x, Lanes *const *y, int first) {
  Lanes sums[6][4];
  const Lanes *columns[4];
  FOR(k, chunks) columns[k] = x[k];
  FOR(r, rows)
    FOR(k, chunks) sums[r][k] = splat(0);
  matrix += (size_t)first * down;
  for (size_t j = 0; j < (size_t)size; j++, matrix += across)
    FOR(r, rows)
      FOR(k, chunks) sums[r][k] += matrix[(size_t)r * down] * columns[k][j];
  FOR(r, rows)
    FOR(k, chunks) y[k][first + r] = sums[r][k];
}

INLINED void multiply_chunks(int rows, int chunks, const double *matrix, int down, int across,
                             int size, Lanes *const *x, Lanes *const *y) {
  int i = 0;
  for (; rows - i >= 6; i += 6) multiply_block(6, chunks, matrix, down, across, size, x, y, i);
  for (; rows - i >= 4; i += 4) multiply_block(4, chunks, matrix, down, across, size, x, y, i);
  for (; rows - i >= 3; i += 3) multiply_block(3, chunks, matrix, down, across, size, x, y, i);
  for (; i < rows; i++) multiply_block(1, chunks, matrix, down, across, size, x, y, i);
}

static inline Lanes load(const double *values) { return *(const Unaligned *)values; }

static inline double across_lanes(Lanes x) {
  double half[LANES / 2];
  FOR(l, LANES / 2) half[l] = x[l] + x[l + LANES / 2];
  return LANES == 4 ? half[0] + half[1]
                    : (half[0] + half[LANES / 4]) + (half[1] + half[LANES / 2 - 1]);
}

/* The lanes run along whichever direction of the matrix is contiguous. The last ones overlap. */
INLINED double *mapped_values(Tape *tape, int size, const double *matrix, int down, int across,
                              Dual x) {
  double *restrict value = scratch(tape, size);
  if (down == 1 && size >= LANES) {
    for (int next = 0; next < size; next += LANES) {
      const int first = MIN(next, size - LANES);
      Lanes sums = {0};
      FOR(j, x.size) sums += load(matrix + j * across + first) * x.value[j];
      *(Unaligned *)(value + first) = sums;
    }
  } else if (across == 1 && x.size >= LANES) {
    const int last = x.size - LANES, whole = (x.size - 1) / LANES * LANES;
    Lanes tail = load(x.value + last);
    FOR(l, whole - last) tail[l] = 0;
    for (int i = 0; i < size; i++, matrix += down) {
      Lanes sums = load(matrix + last) * tail;
      for (int j = 0; j < whole; j += LANES) sums += load(matrix + j) * load(x.value + j);
      value[i] = across_lanes(sums);
    }
  } else {
    FOR(i, size) value[i] = 0;
    FOR(j, x.size)
      FOR(i, size) value[i] += matrix[i * down + j * across] * x.value[j];
  }
  return value;
}

INLINED Dual mapped(Tape *tape, int size, const double *matrix, int down, int across, Dual x) {
  const Dual y = constants(tape, size, mapped_values(tape, size, matrix, down, across, x));
  Lanes *from[tape->chunks + 1], *to[tape->chunks + 1];
  int count = 0, k = 0;
  FOR(c, tape->chunks)
    if (x.slope[c]) from[count] = x.slope[c], to[count++] = y.slope[c] = lanes(tape, size);
  if (LANES == 8) /* which has twice the registers */
    for (; count - k >= 4; k += 4)
      multiply_chunks(size, 4, matrix, down, across, x.size, from + k, to + k);
  for (; count - k >= 2; k += 2)
    multiply_chunks(size, 2, matrix, down, across, x.size, from + k, to + k);
  for (; k < count; k++) multiply_chunks(size, 1, matrix, down, across, x.size, from + k, to + k);
  return y;
}

Dual times(Tape *tape, int size, const double *matrix, Dual x) {
  return mapped(tape, size, matrix, x.size, 1, x);
}

Dual transposed_times(Tape *tape, int size, const double *matrix, Dual x) {
  return mapped(tape, size, matrix, 1, size, x);
}

Dual chain(Tape *tape, int size, const double *value, int count, const Dual *arguments,
           const double *const *derivatives) {
  const Dual y = constants(tape, size, value);
  FOR(k, tape->chunks)
    FOR(a, count) {
      const Lanes *x = arguments[a].slope[k];
      const double *factor = derivatives[a];
      const int step = arguments[a].size > 1;
      if (!x) continue;
      Lanes *restrict out = y.slope[k];
      if (out) {
        for (int i = 0; i < size; i++, x += step) out[i] += factor[i] * *x;
      } else {
        out = y.slope[k] = lanes(tape, size);
        for (int i = 0; i < size; i++, x += step) out[i] = factor[i] * *x;
      }
    }
  return y;
}

/* An entrywise function of u = x[i], or of that and v = y[i], and its derivatives. */
#define UNARY(VALUE, BY_U)                                                     \
  double *restrict f = scratch(tape, 2 * x.size), *restrict by_u = f + x.size; \
  FOR(i, x.size) {                                                             \
    const double u = x.value[i];                                               \
    f[i] = VALUE, by_u[i] = BY_U;                                              \
  }                                                                            \
  return chain(tape, x.size, f, 1, &x, (const double *[]){by_u})

#define BINARY(VALUE, BY_U, BY_V)                                                  \
  const int size = MAX(x.size, y.size);                                            \
  double *f = scratch(tape, 3 * size), *by_u = f + size, *by_v = by_u + size;      \
  FOR(i, size) {                                                                   \
    const double u = x.value[x.size > 1 ? i : 0], v = y.value[y.size > 1 ? i : 0]; \
    f[i] = VALUE, by_u[i] = BY_U, by_v[i] = BY_V;                                  \
  }                                                                                \
  return chain(tape, size, f, 2, (Dual[]){x, y}, (const double *[]){by_u, by_v})

static double bernoulli_value(double x) {
  const double size = MIN(fabs(x), 1e300), of_negative = size ? size / -expm1(-size) : 1;
  return x > 0 ? of_negative * exp(-x) : of_negative;
}

static double bernoulli_slope(double x, double value) {
  return fabs(x) < 1e-4 ? x / 6 - 0.5 : value * (1 - bernoulli_value(-x)) / x;
}

Dual combination(Tape *tape, double a, Dual x, double b, Dual y) { BINARY(a * u + b * v, a, b); }
Dual product(Tape *tape, Dual x, Dual y) { BINARY(u * v, v, u); }
Dual quotient(Tape *tape, Dual x, Dual y) { BINARY(u / v, 1 / v, -f[i] * by_u[i]); }
Dual affine(Tape *tape, double a, Dual x, double b) { UNARY(a * u + b, a); }
Dual weighted(Tape *tape, const double *weights, Dual x) { UNARY(weights[i] * u, weights[i]); }
Dual exponential(Tape *tape, double a, Dual x) { UNARY(exp(a * u), a * f[i]); }
Dual at_least(Tape *tape, double floor, Dual x) { UNARY(u < floor ? floor : u, u > floor); }
Dual bernoulli(Tape *tape, Dual x) { UNARY(bernoulli_value(u), bernoulli_slope(u, f[i])); }

Dual summed(Tape *tape, Dual x) {
  double *ones = scratch(tape, x.size);
  FOR(i, x.size) ones[i] = 1;
  return times(tape, 1, ones, x);
}

void add_to_rows(const Tape *tape, double factor, Dual x, int width, double *rows) {
  FOR(k, tape->chunks)
    if (x.slope[k]) {
      const int room = width - tape->starts[k];
      double *out = rows + tape->starts[k];
      if (room >= LANES) /* lanes past the chunk's end add zeros */
        FOR(i, x.size) *(Unaligned *)(out + i * width) += factor * x.slope[k][i];
      else
        FOR(i, x.size)
          FOR(l, room) out[i * width + l] += factor * x.slope[k][i][l];
    }
  FOR(i, x.size) rows[i * width + width - 1] += factor * x.value[i];
}

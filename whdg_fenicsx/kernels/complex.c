/* Static condensation of complex tensors, whose entries are pairs of doubles. */
#include "lanes.h"

/* row -= (a + i b) pivot, from a first column on. Each has its real parts, then the imaginary. */
static void subtract_row(double *restrict row, const double *restrict pivot, double a, double b,
                         int first, int columns) {
  for (int j = first; j < columns; j++) {
    row[j] -= a * pivot[j] - b * pivot[columns + j];
    row[columns + j] -= a * pivot[columns + j] + b * pivot[j];
  }
}

static void clear_column(double *tensor, int k, int from, int to, int first, int columns) {
  for (int i = from; i < to; i++) {
    double *row = tensor + 2 * (size_t)i * columns;
    if (row[k] || row[columns + k])
      subtract_row(row, tensor + 2 * (size_t)k * columns, row[k], row[columns + k], first, columns);
  }
}

static void divide_by_diagonal(double *row, int k, int columns) {
  const double size = hypot(row[k], row[columns + k]);
  const double a = row[k] / size / size, b = -row[columns + k] / size / size;
  for (int j = k + 1; j < columns; j++) {
    const double real = a * row[j] - b * row[columns + j];
    row[columns + j] = a * row[columns + j] + b * row[j], row[j] = real;
  }
}

/* As condense_picked. With no pivoting, a tiny imaginary part keeps its relative accuracy. */
int condense_complex(int count, const double *tensors, int cell_stride, int row_stride,
                     int column_stride, int size, const int *picks, int local, int sides,
                     int side_size, const double *side_values, double *response) {
  const int columns = size + sides;
  double *tensor = malloc(2 * sizeof(double) * size * columns);
  if (!tensor) return 1;
  for (size_t cell = 0; cell < (size_t)count; cell++) {
    FOR(i, size)
      FOR(j, columns) {
        const double *entry =
            j < size ? tensors + 2 * (cell * cell_stride + picks[i] * row_stride +
                                      picks[j] * column_stride)
                     : side_values + 2 * ((cell * sides + j - size) * side_size + picks[i]);
        FOR(part, 2) tensor[(size_t)(2 * i + part) * columns + j] = entry[part];
      }
    FOR(k, local) {
      divide_by_diagonal(tensor + 2 * (size_t)k * columns, k, columns);
      clear_column(tensor, k, k + 1, size, k + 1, columns);
    }
    for (int k = local - 1; k > 0; k--) clear_column(tensor, k, 0, k, local, columns);
    FOR(i, size)
      for (int j = local; j < columns; j++)
        FOR(part, 2)
          *response++ = (i < local ? -1 : 1) * tensor[(size_t)(2 * i + part) * columns + j];
  }
  free(tensor);
  return 0;
}

/* Arrays that carry their derivatives by a cell's unknowns: forward automatic differentiation.
 *
 * The unknowns go in chunks, one in each SIMD lane, and each field starts a new chunk. Most arrays
 * depend on a few chunks only, and the others are not stored.
 * An array of one entry broadcasts against a longer one. */
#pragma once
#include "lanes.h"

/* Short names must not meet those of other libraries. */
#pragma GCC visibility push(hidden)

typedef struct {
  int size;
  const double *value;
  Lanes **slope; /* [chunk][entry], or null for a chunk of zeros */
} Dual;

/* Memory is handed out in order, and given back by resetting `used`. */
typedef struct {
  int chunks;        /* 0 if only values are wanted */
  const int *starts; /* [chunk]: its first column */
  const int *places; /* [column]: chunk × LANES + lane */
  char *memory;
  size_t used, capacity;
  void *when_full; /* a jmp_buf */
} Tape;

double *numbers(Tape *tape, int size);
Dual constants(Tape *tape, int size, const double *values);
Dual unknowns(Tape *tape, int first_column, int size, const double *values);
Dual part(Tape *tape, Dual x, int first, int size);
Dual picked(Tape *tape, Dual x, int size, const int *indices);
Dual joined(Tape *tape, int count, const Dual *parts);

/* matrix[size][x.size] x, and the same for the transpose of matrix[x.size][size]. */
Dual times(Tape *tape, int size, const double *matrix, Dual x);
Dual transposed_times(Tape *tape, int size, const double *matrix, Dual x);

/* A function of some arrays, from its values and its derivative by each, all [size]. */
Dual chain(Tape *tape, int size, const double *value, int count, const Dual *arguments,
           const double *const *derivatives);

Dual combination(Tape *tape, double a, Dual x, double b, Dual y);
Dual affine(Tape *tape, double a, Dual x, double b); /* a x + b */
Dual weighted(Tape *tape, const double *weights, Dual x);
Dual product(Tape *tape, Dual x, Dual y);
Dual quotient(Tape *tape, Dual x, Dual y);
Dual exponential(Tape *tape, double a, Dual x); /* exp(a x) */
Dual at_least(Tape *tape, double floor, Dual x);
Dual bernoulli(Tape *tape, Dual x); /* x / (exp(x) - 1) */
Dual summed(Tape *tape, Dual x);

static inline Dual sum(Tape *tape, Dual x, Dual y) { return combination(tape, 1, x, 1, y); }
static inline Dual difference(Tape *tape, Dual x, Dual y) { return combination(tape, 1, x, -1, y); }

/* Add factor x to rows [entry][width], which hold the derivatives and last the value. */
void add_to_rows(const Tape *tape, double factor, Dual x, int width, double *rows);

#pragma GCC visibility pop

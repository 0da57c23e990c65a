/* Polynomials at the points of plain rules, and sums over those, one axis at a time. */
#pragma once
#include "lanes.h"

#pragma GCC visibility push(hidden)

enum { VALUES = -1 };

/* out[point] = a polynomial's VALUES, or its derivative along a reference axis. */
void sample(const Grid *grid, const Lanes *coefficients, int size, int slope,
            Lanes *const scratch[2], Lanes *out);

/* The sums for values at `size` points, in one of the scratch arrays and in their own order. */
const Lanes *sum_up(const Sums *sums, const Lanes *values, int size, Lanes *const scratch[2]);

/* The same in the order of their functions. */
void store_sums(const Sums *sums, const Lanes *values, int size, Lanes *const scratch[2], Lanes *out);

#pragma GCC visibility pop

/* A bound on the entries that `sum_up` needs in each scratch array. */
static inline size_t room_for_sums(const Sums *sums, size_t size) {
  size_t most = size;
  FOR(s, sums->stages) {
    size = size / sums->inputs[s] * sums->outputs[s];
    most = MAX(most, size);
  }
  return most;
}

/* The same for `sample`. */
static inline size_t room_for_samples(const Grid *grid, int size) {
  size_t room = 1;
  FOR(a, grid->axes) room *= MAX(grid->points[a], grid->powers[(size - 1) * grid->axes] + 1);
  return room;
}

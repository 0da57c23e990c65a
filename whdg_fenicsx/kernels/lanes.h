/* Arithmetic on several cells at once, one in each SIMD lane. */
#pragma once
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include "interface.h"

#ifdef __AVX512F__
#include <immintrin.h>
#define LANES 8
#else
#define LANES 4
#endif

typedef double Lanes __attribute__((vector_size(8 * LANES)));
typedef int64_t Mask __attribute__((vector_size(8 * LANES)));

#define FOR(i, n) for (int i = 0; i < (n); i++)
/* One copy for all callers, which keeps the compilation short. */
#define SHARED static __attribute__((noinline))
#define INLINED static inline __attribute__((always_inline))
#define MAX(a, b) ((a) > (b) ? (a) : (b))
#define MIN(a, b) ((a) < (b) ? (a) : (b))

static inline Lanes splat(double value) { return value - (Lanes){0}; }
static inline Lanes positive_part(Lanes x) { return (Lanes)((Mask)x & (x > 0)); }
static inline Lanes magnitude(Lanes x) { return (Lanes)((Mask)x & INT64_MAX); }

static inline Lanes root_of(Lanes x) {
#ifdef __AVX512F__
  return _mm512_sqrt_pd(x);
#else
  FOR(l, LANES) x[l] = sqrt(x[l]);
  return x;
#endif
}

/* exp(x) to round-off for x < 700. Below -708 it is 0. */
static inline Lanes exponential_of(Lanes x) {
  /* Adding this rounds to a whole number, which is left in the lowest bits. */
  const double shift = 0x1.8p52;
  const Lanes shifted = x * 0x1.71547652b82fep0 + shift, doublings = shifted - shift;
  const Lanes r = x - doublings * 0x1.62e42fee00000p-1 - doublings * 0x1.a39ef35793c76p-33;
  Lanes series = splat(1);
  double coefficient = 1;
#pragma GCC unroll 13
  for (int n = 13; n > 0; n--) series = series * r + (coefficient *= n);
  series *= 1 / coefficient;
  const Lanes power = (Lanes)((((Mask)shifted + 1023) & 2047) << 52);
  return (Lanes)((Mask)(series * power) & ~(x < -708));
}

static inline int any(Mask mask) {
#ifdef __AVX512F__
  return _mm512_test_epi64_mask((__m512i)mask, (__m512i)mask) != 0;
#else
  int64_t found = 0;
  FOR(l, LANES) found |= mask[l];
  return found != 0;
#endif
}

static inline int any_nonzero(const Lanes *values, int size) {
  Mask found = {0};
  FOR(i, size) found |= values[i] != 0;
  return any(found);
}

/* The cells of one group. A short last group repeats its last cell. */
static inline void select_group(int count, const int *cells, int first, int *group) {
  FOR(l, LANES) group[l] = cells[MIN(first + l, count - 1)];
}

static inline void gather(Lanes *out, const double *values, int size, const int *group) {
  FOR(l, LANES) FOR(i, size) out[i][l] = values[(size_t)group[l] * size + i];
}

/* Scratch arrays that are freed together. */
typedef struct {
  int count, failed;
  void *blocks[48];
} Arena;

static inline void *reserve_bytes(Arena *arena, size_t bytes) {
  void *block = aligned_alloc(64, (bytes / 64 + 1) * 64);
  arena->failed |= !block;
  return arena->blocks[arena->count++] = block;
}

static inline Lanes *reserve(Arena *arena, size_t size) {
  return reserve_bytes(arena, size * sizeof(Lanes));
}

static inline int release(Arena *arena) {
  FOR(i, arena->count) free(arena->blocks[i]);
  return arena->failed;
}

/* The flux's mass matrix, from those of the scalar polynomials. */
#pragma once
#include "lanes.h"

/* Add factor × a symmetric scalar mass matrix between the flux's terms along the axes a and b,
 * both ways round. Its entries are mass[places[i]], or with no places mass[i]. */
SHARED void add_resistance(const Element *e, int a, int b, Lanes factor, const Lanes *mass,
                           const int *places, Lanes *tensor, size_t columns) {
  int functions[e->terms + 1], polynomials[e->terms], count = 0;
  double factors[e->terms];
  FOR(t, e->terms) if (e->term_axis[t] == b) {
    functions[count] = e->term_function[t], polynomials[count] = e->term_polynomial[t];
    factors[count++] = e->term_factor[t];
  }
  functions[count] = -1;
  FOR(s, e->terms) if (e->term_axis[s] == a) {
    const int i = e->term_function[s], row = e->term_polynomial[s] * e->scalar_size;
    const Lanes scale = e->term_factor[s] * factor;
    Lanes sum = splat(0);
    FOR(t, count) {
      sum += factors[t] * mass[places ? places[row + polynomials[t]] : row + polynomials[t]];
      if (functions[t + 1] == functions[t]) continue;
      tensor[i * columns + functions[t]] += scale * sum;
      if (a != b) tensor[functions[t] * columns + i] += scale * sum;
      sum = splat(0);
    }
  }
}

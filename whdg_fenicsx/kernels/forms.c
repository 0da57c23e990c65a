/* The loop over cells for kernels that FFCx generates. */
#include "lanes.h"

typedef void FormKernel(double *tensor, const double *coefficients, const double *constants,
                        const double *nodes, const int *facet, const uint8_t *permutation,
                        void *custom);

void run_form_kernel(uintptr_t kernel, int count, int facet, int tensor_size, double *tensors,
                     int packed_size, const double *packed, int node_size, const double *nodes) {
  /* Facets stay in the cell's own orientation here; condense turns them later. */
  const uint8_t unpermuted[2] = {0, 0};
  const int entity[2] = {facet, facet};
  for (size_t cell = 0; cell < (size_t)count; cell++)
    ((FormKernel *)kernel)(tensors + cell * tensor_size, packed + cell * packed_size, NULL,
                           nodes + cell * node_size, entity, unpermuted, NULL);
}

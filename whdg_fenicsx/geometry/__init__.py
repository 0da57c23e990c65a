"""The cells and facets of a mesh, as arrays."""

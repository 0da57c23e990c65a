"""The discretisation of coupled species, whose weight depends on the unknown potential."""

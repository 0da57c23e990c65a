"""The discretisation: spaces, the weight and its limit, τ, and the forms."""

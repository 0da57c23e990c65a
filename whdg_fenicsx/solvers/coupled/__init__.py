"""Newton's method, continuation, floating regions and error estimates for coupled species."""

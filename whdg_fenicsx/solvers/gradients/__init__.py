"""Gradients of a goal with respect to Constants and Functions, given its adjoint."""

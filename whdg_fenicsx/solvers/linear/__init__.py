"""Solves of one linear equation, and the checks on them."""

"""The public problems and their results."""

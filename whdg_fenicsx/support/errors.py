"""The package's own exception and warning."""

import warnings
from pathlib import Path


class SolverError(RuntimeError):
    """A solve failed. Raised on every rank."""


class AccuracyWarning(UserWarning):
    """A result was computed, but may be much less accurate than expected."""


def warn(message: str) -> None:
    """Issue an `AccuracyWarning` that points at the user's own line."""
    warnings.warn(message, AccuracyWarning, skip_file_prefixes=(str(Path(__file__).parents[1]),))

"""PETSc options: ours, the user's, and how long they stay in PETSc's database."""

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from petsc4py import PETSc


@dataclass(frozen=True)
class SolverOptions:
    """The user's options. They override PETSc's database, which overrides our defaults.

    Attributes:
        reused: Whether many solves will share a matrix, so that a factorisation pays.
    """

    given: Mapping[str, Any]
    prefix: str
    reused: bool = False

    @classmethod
    def checked(cls, given: Mapping[str, Any] | None, prefix: str) -> "SolverOptions":
        """From the arguments `petsc_options` and `petsc_options_prefix`."""
        if not isinstance(given, Mapping | None):
            raise TypeError(f"petsc_options must be a dict, not {type(given).__name__}.")
        if not isinstance(prefix, str) or not prefix[:1].isalpha():
            raise ValueError("petsc_options_prefix must be a string that starts with a letter.")
        return cls({key.lstrip("-"): value for key, value in (given or {}).items()}, prefix)

    @property
    def chooses_solver(self) -> bool:
        """Whether the user has named a solver."""
        return any(map(self.get, ("ksp_type", "pc_type", "pc_factor_mat_solver_type")))

    @property
    def has_any(self) -> bool:
        """Whether the user has set an option, which only a solver of PETSc's would heed."""
        return bool(self.given or PETSc.Options(self.prefix).getAll())

    def get(self, name: str) -> Any:
        """What the user set an option to, or None."""
        return self.given.get(name, PETSc.Options(self.prefix).getString(name, "") or None)

    @contextlib.contextmanager
    def applied(self, defaults: Mapping[str, Any]) -> Iterator[None]:
        """Hold the options in the database, and leave it as it was for the next problem."""
        database = PETSc.Options(self.prefix)
        wanted = {k: v for k, v in defaults.items() if not database.hasName(k)} | dict(self.given)
        before = {name: database.getString(name, "") for name in wanted if database.hasName(name)}
        try:
            for name, value in wanted.items():
                database[name] = value
            yield
        finally:
            for name in wanted:
                del database[name]
            for name, value in before.items():
                database[name] = value or None

"""Import DOLFINx in the order that it needs, and say what to do if it is unusable."""

import importlib
import os

import threadpoolctl

_HOW_TO_INSTALL = (
    "On Linux x86-64 with Python 3.12 or newer, install whdg_fenicsx with its [binary] extra: "
    'pip install ".[binary]" in the checkout. Elsewhere use conda-forge\'s fenics-dolfinx=0.11 '
    "or the image ghcr.io/fenics/dolfinx/dolfinx:v0.11.0."
)


def require_dolfinx() -> None:
    """Raise ImportError unless a real, double-precision DOLFINx 0.11 with PETSc is present."""
    try:
        # The binary wheel finds its MPI library only if mpi4py has loaded it.
        importlib.import_module("mpi4py.MPI")
        dolfinx = importlib.import_module("dolfinx")
    except (ImportError, RuntimeError) as error:
        raise ImportError(
            f"whdg_fenicsx needs DOLFINx 0.11, which did not import ({error}). {_HOW_TO_INSTALL}"
        ) from error
    if dolfinx.__version__.split(".")[:2] != ["0", "11"]:
        raise ImportError(
            f"whdg_fenicsx needs DOLFINx 0.11, but found {dolfinx.__version__}. {_HOW_TO_INSTALL}"
        )
    if (scalar := dolfinx.default_scalar_type.__name__) != "float64":
        raise ImportError(
            f"whdg_fenicsx needs a real, double-precision DOLFINx, but this one is {scalar}. "
            "In the official image, run `source dolfinx-real-mode`; with conda, install "
            f'"petsc=*=real*". {_HOW_TO_INSTALL}'
        )
    if not dolfinx.has_petsc4py:
        raise ImportError(f"whdg_fenicsx needs a DOLFINx built with petsc4py. {_HOW_TO_INSTALL}")


def use_one_blas_thread() -> None:
    """Ranks already fill the cores. A user's own choice of threads stands."""
    if not {"OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"} & set(os.environ):
        threadpoolctl.threadpool_limits(1, user_api="blas")


require_dolfinx()
use_one_blas_thread()

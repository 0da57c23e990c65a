"""Time NGSolve's statically condensed upwind HDG on a saved mesh. Prints JSON."""

import argparse
import json
import statistics
import time
from dataclasses import dataclass

import netgen.meshing
import ngsolve as ng
import numpy as np

DIRECT = ("umfpack", "pardiso", "sparsecholesky")
MOST_ITERATIONS = 300
# An operator does not keep its form alive.
_IN_USE = []


@dataclass
class Problem:
    """The data; None stands for no drift, no source, u = 0 and no known solution."""

    alpha: ng.CF | float = 1.0
    beta: ng.CF | None = None
    source: ng.CF | float | None = 1.0
    dirichlet: str = ".*"
    given: ng.CF | None = None
    exact: ng.CF | None = None


def load_mesh(saved: dict) -> ng.Mesh:
    x, cells, boundary = saved["x"], saved["cells"], saved["boundary"]
    dim = x.shape[1]
    msh = netgen.meshing.Mesh(dim=dim)
    msh.AddPoints(np.pad(x, ((0, 0), (0, 3 - dim))))
    if cells.shape[1] == 4 and dim == 2:
        cells = cells[:, [0, 1, 3, 2]]
    left, right = ((np.abs(x[boundary, 0] - side) < 1e-9).all(axis=1) for side in (0, 1))
    parts = {"left": boundary[left], "right": boundary[right], "rest": boundary[~(left | right)]}
    for name, entities in {"all": cells, **parts}.items():
        region = msh.AddRegion(name, dim=(d := dim - (name != "all")))
        msh.AddElements(dim=d, index=region, data=np.ascontiguousarray(entities, np.int32), base=0)
    return ng.Mesh(msh)


def layer_problem(dim: int, swirl: float) -> Problem:
    """That of `whdg_worker.layer_data`."""
    axes = (ng.x, ng.y, ng.z)[:dim]
    exact = ng.CF(1)
    for x in axes:
        exact *= x * (1 - ng.exp(25 * (x - 1))) / (1 - ng.exp(-25))
    drift = [25 + swirl * ng.sin(5 * x) if swirl else 25 for x in axes[::-1]]
    terms = (b * exact.Diff(x) - exact.Diff(x).Diff(x) for b, x in zip(drift, axes, strict=True))
    return Problem(beta=ng.CF(tuple(drift)), source=sum(terms).Compile(), exact=exact)


def create_problem(name: str, msh: ng.Mesh, saved: dict) -> Problem:
    """Those of `whdg_worker.py` and `hard_problems.py`."""
    if name in ("layers", "swirl"):
        return layer_problem(msh.dim, 10 * (name == "swirl"))
    if name == "vortex":
        s, t = 2 * ng.x - 1, 2 * ng.y - 1
        beta = ng.CF((2 * t * (1 - s * s), -2 * s * (1 - t * t), 0)[: msh.dim])
        return Problem(1e-4, beta, None, given=msh.BoundaryCF({"right": 1}, default=0))
    if name == "contrast":
        alpha = ng.GridFunction(ng.L2(msh, order=0))
        alpha.vec.FV().NumPy()[:] = saved["alpha"]
        return Problem(alpha)
    if name == "film":
        return Problem(dirichlet="left")
    return Problem() if name == "plain" else Problem(beta=ng.CF((25, 0, 0)[: msh.dim]))


def upwind_hdg(space: ng.FESpace, degree: int, problem: Problem) -> ng.BilinearForm:
    (u, trace), (v, test_trace) = space.TnT()
    n, jump, test_jump = ng.specialcf.normal(space.mesh.dim), u - trace, v - test_trace
    penalty = 4 * (degree + 1) ** 2 / ng.specialcf.mesh_size
    flux, outflow, adjoint = -ng.grad(u), penalty * jump - ng.grad(u) * n, ng.grad(v) * n * jump
    if not isinstance(alpha := problem.alpha, float) or alpha != 1:
        flux, outflow, adjoint = alpha * flux, alpha * outflow, alpha * adjoint
    if (beta := problem.beta) is not None:
        flux, outflow = flux + beta * u, outflow + beta * n * ng.IfPos(beta * n, u, trace)
    a = ng.BilinearForm(space, condense=True, symmetric=beta is None)
    a += (-flux * ng.grad(v)).Compile() * ng.dx
    a += (outflow * test_jump - adjoint).Compile() * ng.dx(element_boundary=True)
    return a


def coarse_correction(space: ng.FESpace, problem: Problem, direct: str, amg: bool) -> ng.BaseMatrix:
    """On the continuous linear functions. Its multigrid and AMG take no hybrid space themselves."""
    hats = ng.H1(space.mesh, order=1, dirichlet=problem.dirichlet)
    embedding = space.Embedding(1) @ ng.ConvertOperator(hats, space.components[1], geom_free=True)
    u, v = hats.TnT()
    form = problem.alpha * ng.grad(u) * ng.grad(v)
    if problem.beta is not None and not amg:
        form += problem.beta * ng.grad(u) * v
    coarse = ng.BilinearForm(form * ng.dx)
    inverse = ng.Preconditioner(coarse, "h1amg" if amg else "direct", inverse=direct)
    coarse.Assemble()
    _IN_USE[:] = coarse, inverse
    return embedding @ inverse.mat @ embedding.T


def create_inverse(
    space: ng.FESpace, a: ng.BilinearForm, problem: Problem, solver: str
) -> ng.BaseMatrix:
    (kind, _, amg), symmetric = solver.partition("+"), problem.beta is None
    direct = "sparsecholesky" if symmetric else "umfpack"
    if kind == "sparsecholesky" and not symmetric:
        raise ValueError("Cholesky's method needs a symmetric matrix.")
    if kind == "bddc":
        flags = {"coarsetype": "h1amg"} if amg else {}
        bddc = ng.Preconditioner(a, "bddc", inverse=direct, **flags)
    a.Assemble()
    if kind in DIRECT:
        return a.mat.Inverse(space.FreeDofs(True), inverse=kind)
    if kind == "bddc":
        preconditioner = bddc.mat
    else:
        blocks = space.CreateSmoothingBlocks(blocktype="facet", condense=True)
        preconditioner = a.mat.CreateBlockSmoother(blocks, GS=True)
    if kind == "auxiliary":
        coarse = coarse_correction(space, problem, direct, bool(amg))
        left = ng.IdentityMatrix() - a.mat @ coarse
        preconditioner = coarse + (preconditioner if symmetric else preconditioner @ left)
    krylov = ng.CGSolver if symmetric else ng.GMRESSolver
    return krylov(a.mat, preconditioner, printrates=False, tol=1e-10, maxiter=MOST_ITERATIONS)


def solve(msh: ng.Mesh, degree: int, problem: Problem, solver: str) -> ng.GridFunction:
    traces = ng.FacetFESpace(msh, order=degree, dirichlet=problem.dirichlet)
    space = ng.L2(msh, order=degree) * traces
    a, solution = upwind_hdg(space, degree, problem), ng.GridFunction(space)
    inverse, load = create_inverse(space, a, problem, solver), ng.LinearForm(space)
    if problem.source is not None:
        extra = 0 if isinstance(problem.source, float) else 2
        load += problem.source * space.TestFunction()[0] * ng.dx(bonus_intorder=extra)
    rhs = load.Assemble().vec
    rhs.data += a.harmonic_extension_trans * rhs
    if problem.given is None:
        solution.vec.data = inverse * rhs
    else:
        solution.components[1].Set(problem.given, ng.BND)
        solution.vec.data += inverse * (rhs - a.mat * solution.vec).Evaluate()
    if solver not in DIRECT and inverse.GetSteps() >= MOST_ITERATIONS:
        raise RuntimeError(f"{solver} did not converge.")
    solution.vec.data += a.harmonic_extension * solution.vec
    solution.vec.data += a.inner_solve * rhs
    return solution


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("mesh")
    parser.add_argument("degree", type=int)
    parser.add_argument("--problem", default="layers")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--solver", help="one of `running.NGSOLVE_SOLVERS`")
    args = parser.parse_args()
    msh, seconds = load_mesh(saved := np.load(args.mesh)), []
    problem = create_problem(args.problem, msh, saved)
    ng.SetNumThreads(args.threads)
    with ng.TaskManager():
        for _ in range(args.repeats):
            start = time.perf_counter()
            u = solve(msh, args.degree, problem, args.solver).components[0]
            seconds.append(time.perf_counter() - start)
        result = {"total": statistics.median(seconds), "error": 0.0}
        result["norm"] = ng.Integrate(u * u, msh, order=2 * args.degree) ** 0.5
        if problem.exact is not None:
            squares = ng.Integrate((u - problem.exact) ** 2, msh, order=2 * args.degree + 6)
            result["error"] = squares**0.5
    print(json.dumps(result))


if __name__ == "__main__":
    main()

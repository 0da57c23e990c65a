"""What all analyses of a device share: its data as they are now, a tolerance, and its warnings."""

from dataclasses import replace

from whdg_fenicsx.data.coefficients import positive_number, whole_number
from whdg_fenicsx.meshing.features import cut_at_features
from whdg_fenicsx.meshing.refinement import Refinement
from whdg_fenicsx.method.coupled.model import Model
from whdg_fenicsx.semiconductor.biases import describe
from whdg_fenicsx.semiconductor.checks import LawError, check_layout
from whdg_fenicsx.semiconductor.layout import Layout
from whdg_fenicsx.semiconductor.recombination import rests_in_equilibrium
from whdg_fenicsx.semiconductor.results import OperatingPoint
from whdg_fenicsx.semiconductor.starts import Start
from whdg_fenicsx.solvers.adaptivity import advice_for, is_inaccurate, warn_of_inaccuracy
from whdg_fenicsx.solvers.coupled.continuation import Continuation, Outcome
from whdg_fenicsx.solvers.coupled.plausibility import data_complaints
from whdg_fenicsx.solvers.coupled.ramp import RampError
from whdg_fenicsx.support.errors import SolverError, warn
from whdg_fenicsx.support.parallel import anywhere, largest, total
from whdg_fenicsx.trace.options import SolverOptions

_MOST_LISTED = 12


class Study:
    """One call of a `Device`. The arguments are those of `Device.sweep`.

    Attributes:
        layout: With `rtol`, on a mesh that is cut at the features of the data.
        misplaced: The largest share of a region that lies in cells of another material.
        is_lit: Whether there is any generation.
    """

    def __init__(
        self,
        layout: Layout,
        degree: int,
        options: SolverOptions,
        rtol: float | None,
        max_cells: int,
        fields: bool | None,
        start: OperatingPoint | None = None,
    ) -> None:
        self.rtol = None if rtol is None else positive_number("rtol", rtol)
        self._max_cells, cells = whole_number("max_cells", max_cells, 1), layout.skeleton.cells
        if cells.have_moved():
            raise ValueError("The mesh has moved since the Device was made. Make a new one.")
        if fields and rtol is None:
            raise ValueError("fields=True refines the mesh, and so needs an rtol.")
        # The dimension is the body's, which sets the units of the results.
        self.comm, self.dim, self.options = cells.comm, cells.dim + cells.power, options
        self._fields = cells.dim == 1 if fields is None else fields
        self.start = None if start is None else Start(start, layout, degree)
        self._cuts: list[Refinement] = []
        self.layout, self.misplaced = self._fitted(self.start.layout if self.start else layout)
        self._model = Model(self.layout, degree)
        self.is_lit = self.layout.is_lit(self._model.spaces.points)
        self._missed: list[tuple[float, str]] = []
        self._remarks: list[str] = []

    def _fitted(self, given: Layout) -> tuple[Layout, float]:
        layout, comm, rtol = replace(given), self.comm, self.rtol
        misplaced = layout.misplaced_regions()
        if rtol is not None:
            features = [datum.sampler for datum, _ in layout.watch.rough]
            features += [
                s for s in layout.marker_samplers().values() if anywhere(comm, misplaced[s.name])
            ]
            for refinement in cut_at_features(layout.skeleton, features, self._max_cells):
                layout = layout.refined(refinement)
                self._cuts += [refinement] if self.start else []
            if layout.skeleton is not given.skeleton and misplaced:
                layout = layout.with_markers_read_again()
                misplaced = layout.misplaced_regions()
        check_layout(layout)
        shares = {name: total(comm, parts) for name, parts in misplaced.items()}
        if (share := max(shares.values(), default=0.0)) > (rtol or 0.01):
            name, cells = max(shares, key=shares.__getitem__), layout.skeleton.cells
            cure = "pass rtol" if cells.dim == 1 and rtol is None else "make the mesh fit it"
            warn(
                f"The edge of {name} runs through cells, as at "
                f"{cells.locate_worst(misplaced[name])}, and each cell has one material. That "
                f"changes {100 * share:.2g}% of the region. Its edge must lie on facets: {cure}."
            )
        return layout, share

    def path(self, light: float = 1.0, least_rtol: float = 0.0) -> Continuation:
        """What finds stationary states, under a share of the light."""
        parts, rtol = self.layout.parts, self.rtol and max(self.rtol, least_rtol)
        rates = [rate for part in parts for rate in getattr(part.material, "recombination", ())]
        return Continuation(
            *(self._model, rtol, self._max_cells, self.options),
            forcing=light * self.is_lit,
            rests=all(map(rests_in_equilibrium, rates)),
            fields=self._fields,
        )

    def outcome_at_start(self, path: Continuation) -> Outcome | None:
        """What the first solve goes on from, if the user gave a start."""
        if self.start is None:
            return None
        return self.start.solved(path, self._model, self._cuts, float(self.is_lit))

    def explain(self, place: str, error: SolverError) -> str:
        """Why a stationary state was not reached."""
        text = f"No solution was found at {place}. {error}"
        if isinstance(error, RampError):
            state = error.state
            reached = describe(dict(zip(self.layout.contacts, state.voltages, strict=True)))
            light = f" and {state.forcing:.2g} of the light" if state.forcing else ""
            text += (
                f" It got as far as {reached}{light}, where the potential falls by up to "
                f"{largest(self.comm, state.peclet):.0f} kT/q in a cell."
            )
            text += " That may be where avalanche breakdown sets in." * state.model.reads_flux
        return text + " Pass rtol to refine the mesh." * (
            self.rtol is None and not isinstance(error, LawError)
        )

    def judge(self, errors: dict[str, float], place: str, model: Model, obstacle: str) -> None:
        """Keep for `warn` what is less accurate than was asked. The errors go by contact."""
        if is_inaccurate(worst := max(errors.values()), self.rtol):
            self._remarks += data_complaints(model, min(worst, 1) / 4)
            self._remarks.append(obstacle or advice_for(self.layout.skeleton))
            differ = len(set(errors.values()) - {0}) > 1
            contact = f" for {max(errors, key=errors.__getitem__)!r}" * differ
            self._missed.append((worst, f"{worst:.1e} at {place}{contact}"))

    def point(self, outcome: Outcome, place: str | None = None) -> OperatingPoint:
        """A stationary result, judged."""
        point = OperatingPoint(outcome, self.misplaced, self.rtol, self.options)
        place = place or describe(point.bias)
        self.judge(outcome.terminals.errors, place, outcome.state.model, outcome.obstacle)
        return point

    def warn(self) -> None:
        """Of all that has been judged inaccurate."""
        if self._missed:
            least = sorted(self._missed)[-_MOST_LISTED:][0]
            texts = [each[1] for each in self._missed if each >= least]
            if others := len(self._missed) - len(texts):
                texts.append(f"and less at {others} more")
            warn_of_inaccuracy("; ".join(texts), self.rtol, " ".join(dict.fromkeys(self._remarks)))

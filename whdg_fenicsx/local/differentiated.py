"""The tensors of a coupled problem from the UFL forms, which UFL differentiates.

The forms' variables are the cell's unknowns, and linear functions of them such as the enriched
potential. The chain rule leads back to the unknowns.
"""

import itertools
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl

from whdg_fenicsx.data.laws import Law, SampledLaw
from whdg_fenicsx.data.symbols import substituted
from whdg_fenicsx.local.cellwise import CellForms
from whdg_fenicsx.method.coupled.description import by_role
from whdg_fenicsx.method.coupled.model import Model
from whdg_fenicsx.method.coupled.residuals import Potential, SpeciesForms
from whdg_fenicsx.method.coupled.state import CoupledState
from whdg_fenicsx.reference import facets, polynomials
from whdg_fenicsx.reference.elements import modal_element, raviart_thomas_element


class _Data:
    """Coefficients of the forms, each under a name by which its values are set."""

    def __init__(self, model: Model) -> None:
        self.forms, self._cells = CellForms(model.cells, model.spaces.rule), model.cells
        self._facet, self._per_cell = model.skeleton.type, model.skeleton.per_cell
        self._values: dict[Any, np.ndarray] = {}

    def add(self, name: Any, space: ufl.FunctionSpace) -> Any:
        sites = () if space.ufl_domain() == self.forms.domain else (self._per_cell,)
        self._values[name] = np.zeros((self._cells.count, *sites, space.ufl_element().dim))
        return self.forms.coefficient(space, self._values[name])

    def vector(self, name: Any, size: int, degree: int = 0, on_facets: bool = False) -> Any:
        element = modal_element(
            self._facet if on_facets else self._cells.type, degree, max(size, 1)
        )
        domain = self.forms.trace_space(0).ufl_domain() if on_facets else self.forms.domain
        return self.add(name, ufl.FunctionSpace(domain, element))

    def set(self, name: Any, cells: np.ndarray, values: np.ndarray) -> None:
        """Values [cell, (facet), (polynomial), component]."""
        if values.size:
            self._values[name][cells] = values.reshape(len(cells), *self._values[name].shape[1:])


class FormLineariser:
    """For the cells of one of a model's laws, or of the same model at another time."""

    def __init__(self, model: Model, which: int) -> None:
        cell, degree, count = model.cells.type, model.spaces.degree, model.count
        self._which, self._data, self._data_degree = which, _Data(model), degree + 2
        flux, scalar = raviart_thomas_element(cell, degree), modal_element(cell, 0)
        # J, Y, V; ψ, its mean and its field; and the tests of the losses and the gains.
        elements = [flux] * count + [modal_element(cell, degree)] * count + [flux] * count
        elements += [modal_element(cell, degree + 1), scalar, flux] + [scalar] * 2 * count
        ends = itertools.accumulate([0, *(element.dim for element in elements)])
        self._parts = list(itertools.starmap(slice, itertools.pairwise(ends)))
        own = self._data.add("own", self._data.forms.space(basix.ufl.mixed_element(elements)))
        # ψ̂, each Ŷ, the mean of ψ̂, and the tests of any exchanges.
        self._sides = count + 2 + count * any(wall.exchanges for wall in model.walls)
        traces = self._data.vector("traces", self._sides, degree, on_facets=True)
        rows = self._rows(model, own, traces)
        forms = [*rows, *(ufl.derivative(row, by) for row in rows for by in (own, traces))]
        self._kernels = self._data.forms.compile(forms, MPI.COMM_SELF)

    def _outputs(self, name: Any, law: Law, inputs: list[Any], wall: bool) -> list[Any]:
        fields = self._data.vector((name, "fields"), len(law.fields), self._data_degree, wall)
        numbers = self._data.vector((name, "parameters"), len(law.parameters))
        values = (inputs + [ufl.zero()] * law.inputs)[: law.inputs]
        values += [fields[i] for i in range(len(law.fields))] + list(numbers)
        terms = dict(zip(law.symbols, values, strict=True))
        return [substituted(output, terms) for output in law.outputs]

    def _rows(self, model: Model, own: Any, traces: Any) -> list[ufl.Form]:
        """The forms for the cell's test functions, and for the facets'."""
        data, count, dim = self._data, model.count, model.cells.dim
        n, dx, ds, g = data.forms.n, data.forms.dx, data.forms.ds, data.forms.girth
        rate, unit, drag, sight = data.vector("numbers", 4)
        regimes = data.vector("regimes", 3 * count)
        sides = data.vector("sides", 2 * count + len(model.walls), on_facets=True)
        trials, tests = ufl.split(own), ufl.TestFunctions(own.ufl_function_space())
        xi, (value, mean, field) = (
            ufl.TestFunction(traces.ufl_function_space()),
            trials[3 * count :][:3],
        )
        field *= data.vector("softness", 1, self._data_degree)[0] / g
        shapes: list[Any] = [1] * (2 * count + 2)
        if model.shapes is not None:
            entries = data.vector("shapes", len(shapes) * dim**2, self._data_degree)
            matrices = np.fromiter(entries, dtype=object).reshape(-1, dim, dim)
            shapes = [ufl.as_matrix(each.tolist()) for each in matrices]
        barriers = [0] * count
        if model.coupling.barriers:
            barriers = data.vector("barriers", count, self._data_degree, on_facets=True)
        field = shapes[1] * field
        psi = Potential(value, mean, traces[0], traces[count + 1], field)
        species = [
            SpeciesForms(
                psi,
                sign=regimes[3 * s],
                share=regimes[3 * s + 1],
                theta=regimes[3 * s + 2],
                facet_theta=sides[s],
                level_step=sides[count + s],
                barrier=barriers[s],
                shape=shapes[2 * s + 2],
                inverse_shape=shapes[2 * s + 3],
                J=trials[s],
                Y=trials[count + s],
                Yhat=traces[1 + s],
                V=trials[2 * count + s],
                girth=g,
                n=n,
                dx=dx,
                ds=ds,
            )
            for s in range(count)
        ]
        vectors = [unit * field, *(sight * each.J / g for each in species)]
        inputs = [each.u for each in species] + [unit * value]
        inputs += [each[x] if x < dim else ufl.zero() for each in vectors for x in range(3)]
        outputs = self._outputs("law", model.laws[self._which].law, inputs, False)
        # A species that is absent has no diffusivity, and its rows are dropped.
        outputs[:count] = [1 if isinstance(D, ufl.classes.Zero) else D for D in outputs[:count]]
        terms = by_role(np.fromiter(outputs, dtype=object), count)
        losses, gains = tests[3 * count + 3 :][:count], tests[-count:]
        in_cell, on_facets = -g * terms.charge * tests[3 * count] * dx, 0
        for s, each in enumerate(species):
            beta = ufl.as_vector(list(terms.drift[s])) if model.drifting[s] else ufl.zero(dim)
            b, lost = (
                each.remainder(terms.diffusivity[s], beta),
                terms.loss[s] + rate * terms.storage[s],
            )
            in_cell += each.flux_law(terms.diffusivity[s], b, drag, tests[s])
            in_cell += each.balance(lost, tests[count + s]) + each.projection(
                b, tests[2 * count + s]
            )
            in_cell += g * (lost * losses[s] + terms.storage[s] * gains[s]) * dx
            on_facets += each.outflow(xi[1 + s])
        inputs = [each.uhat for each in species] + [unit * psi.trace, *(unit * field)]
        for i, wall in enumerate(model.walls):
            flux = g * sides[2 * count + i] * self._outputs(i, wall.law.law, inputs, True)[0]
            on_facets += (-flux if wall.field else flux) * xi[wall.field] * ds
            if wall.exchanges:
                on_facets += flux * xi[count + 1 + wall.field] * ds
            elif wall.field:
                in_cell += flux * losses[wall.field - 1] * ds
        return [in_cell, on_facets]

    def _set_law(
        self, name: Any, law: SampledLaw, cells: np.ndarray, rule: tuple[Any, int]
    ) -> None:
        """Project the samples of the fields. Facets off a wall get those of its first site."""
        points, weights = polynomials.plain_rule(*rule)
        to_modes = (polynomials.tabulate(rule[0], self._data_degree, points) * weights).T
        rows = law.rows.reshape(len(self._data.forms.cells.indices), -1)[cells]
        fields = law.fields if len(law.fields) else np.ones((1, *law.fields.shape[1:]))
        self._data.set(
            (name, "fields"), cells, (fields[np.maximum(rows, 0)] @ to_modes).swapaxes(2, 3)
        )
        self._data.set((name, "parameters"), cells, np.tile(law.parameters, (len(cells), 1)))

    def _set_data(self, state: CoupledState, cells: np.ndarray) -> None:
        model, regimes, data, spaces = state.model, state.regimes, self._data, state.model.spaces
        around = model.skeleton.cell_facets[cells]
        numbers = state.rate, model.coupling.thermal_voltage, state.drag, not state.blind
        data.set("numbers", cells, np.tile(numbers, (len(cells), 1)))
        signs = np.tile(model.signs, (len(cells), 1))
        data.set(
            "regimes", cells, np.dstack([signs, regimes.weighted[cells], regimes.theta[cells]])
        )
        steps = model.levels[cells, None] - model.facet_levels[around]
        rows = [wall.law.rows.reshape(-1, around.shape[1])[cells] for wall in model.walls]
        walls = [np.append(w.shares, 0)[own] for w, own in zip(model.walls, rows, strict=True)]
        data.set("sides", cells, np.dstack([regimes.facet_theta[around], steps, *walls]))
        softness = np.ones(spaces.measure[cells].shape)
        if model.coupling.has_potential and model.laplacian.softness is not None:
            softness = model.laplacian.softness[cells]
        table = polynomials.tabulate(model.cells.type, self._data_degree, spaces.points)
        data.set("softness", cells, softness * spaces.weights @ table.T)
        if model.shapes is not None:
            shapes = np.moveaxis(model.shapes[cells], 3, 5) * spaces.weights @ table.T
            data.set("shapes", cells, np.moveaxis(shapes, 5, 1))
        if model.coupling.barriers:
            points, weights = polynomials.plain_rule(model.skeleton.type, spaces.rule)
            table = polynomials.tabulate(model.skeleton.type, self._data_degree, points) * weights
            modes = np.vstack([model.barriers.resistances @ table.T, np.zeros(len(table))])
            data.set("barriers", cells, np.moveaxis(modes[model.barriers.rows[cells]], 1, 3))
        self._set_law("law", model.laws[self._which], cells, (model.cells.type, spaces.rule))
        for i, wall in enumerate(model.walls):
            self._set_law(i, wall.law, cells, (model.skeleton.type, spaces.rule))

    def _variables(self, model: Model, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Matrices [cell, variable, column] to all variables but V, and [cell, test, row]."""
        at, count, parts, spaces = model.blocks, model.count, self._parts, model.spaces
        per_cell, modes, own = model.skeleton.per_cell, spaces.trace_size, parts[-1].stop
        maps = np.zeros((len(cells), own + per_cell * modes * self._sides, at.height))
        # FFCx's Piola map divides by the determinant with its sign.
        sense = np.sign(model.cells.determinant[cells, None, None])
        for s in range(count):
            maps[:, parts[s], at.flux[s]] = sense * np.eye(spaces.flux_size)
            maps[:, parts[count + s], at.density[s]] = np.eye(spaces.density_size)
        sides = maps[:, own:].reshape(len(cells), per_cell, modes, self._sides, at.height)
        turns = facets.transforms(model.skeleton.type, spaces.degree)[
            model.skeleton.orientation[cells]
        ]
        for facet, field in np.ndindex(per_cell, 1 + count):
            first = at.local + (field * per_cell + facet) * modes
            basis = spaces.vertices.trace_basis.T if field else np.eye(modes)
            sides[:, facet, :, field, first : first + modes] = turns[:, facet] @ basis
        sides[:, :, 0, count + 1] = sides[:, :, 0, 0]
        for s, facet in np.ndindex(self._sides - count - 2, per_cell):
            sides[:, facet, 0, count + 2 + s, at.exchanges.start + s * per_cell + facet] = 1
        maps[:, own:] = sides.reshape(len(cells), -1, at.height)
        if model.coupling.has_potential:
            value, mean, field = parts[3 * count :][:3]
            maps[:, value, at.potential] = model.laplacian.enrichment[cells]
            maps[:, mean, at.potential] = model.laplacian.enrichment[cells, :1]
            maps[:, field, at.potential] = sense * model.laplacian.field[cells]
        tests = maps.copy()
        tests[:, parts[-2 * count].start : own, at.size : at.gains.stop] = np.eye(2 * count)
        return maps[:, :, : at.size], tests

    def _evaluate(self, cells: np.ndarray, variables: np.ndarray) -> np.ndarray:
        own = self._parts[-1].stop
        self._data.set("own", cells, variables[:, :own])
        self._data.set("traces", cells, variables[:, own:])
        return np.hstack([kernel(cells) for kernel in self._kernels[:2]])

    def __call__(self, state: CoupledState, cells: np.ndarray) -> np.ndarray:
        """The tensors [cell, row, column] of cells in which no species is monotone."""
        model, at, count = state.model, state.model.blocks, state.model.count
        self._set_data(state, cells)
        maps, tests = self._variables(model, cells)
        absent = ~model.present[cells]
        unused = np.zeros((len(cells), at.height), dtype=bool)
        for s in range(count):
            for block in (at.flux[s], at.density[s], at.trace[s], at.size + s, at.size + count + s):
                unused[absent[:, s], block] = True
        maps = maps * ~unused[:, None, : at.size]
        traces = state.traces[model.skeleton.cell_facets[cells]].transpose(0, 2, 1, 3)
        unknowns = np.hstack([state.local[cells], traces.reshape(len(cells), -1)])
        variables = np.einsum("cvu,cu->cv", maps, unknowns)
        # The form that defines V is V less a function of the other variables.
        V = slice(self._parts[2 * count].start, self._parts[3 * count].start)
        variables[:, V] = -np.nan_to_num(self._evaluate(cells, variables)[:, V])
        rows = np.nan_to_num(self._evaluate(cells, variables))
        blocks = [np.nan_to_num(kernel(cells)) for kernel in self._kernels[2:]]
        jacobian = np.block([blocks[:2], blocks[2:]])
        maps[:, V] = -jacobian[:, V] @ maps
        tests = (tests * ~unused[:, None]).transpose(0, 2, 1)
        tensors = tests @ np.dstack([jacobian @ maps, rows])
        diagonal = np.arange(at.potential.start)
        tensors[:, diagonal, diagonal] += unused[:, diagonal]
        _add_linear_terms(state, cells, tensors)
        return tensors


def _add_linear_terms(state: CoupledState, cells: np.ndarray, tensors: np.ndarray) -> None:
    """Poisson's stiffness, and what a time step starts from."""
    model, at, spaces = state.model, state.model.blocks, state.model.spaces
    if model.coupling.has_potential:
        stiffness = model.laplacian.stiffness[cells]
        tensors[:, at.potential, at.potential] += stiffness
        tensors[:, at.potential, -1:] += stiffness @ state.potential_unknowns(cells)[..., None]
    if state.held is None:
        tensors[:, at.gains] = 0
        return
    held = state.held[cells] * model.present[cells, :, None] * spaces.measure[cells, None]
    moments = held @ spaces.density_table.T
    tensors[:, at.density[0].start : at.potential.start, -1] -= state.rate * moments.reshape(
        len(cells), -1
    )
    tensors[:, at.losses, -1] -= state.rate * moments[:, :, 0]
    tensors[:, at.gains, -1] -= moments[:, :, 0]

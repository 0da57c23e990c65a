"""Seeded random layered devices, for the package and for `box_method`."""

import contextlib
import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np
from box_method import Contact, Layer, NoReferenceError, Stack
from dolfinx import mesh
from meshes import DIMENSION, shuffled_mesh

from whdg_fenicsx import semiconductor as sc

KINDS = ("pn", "pin", "nin", "npn", "lit", "hetero", "cold")


def _traps(signed):
    return {"donors": max(signed, 0.0), "acceptors": max(-signed, 0.0)}


def _material(layer, start):
    def edge(value, rise):
        return (lambda x: value + rise * (x[0] - start) / layer.thickness) if rise else value

    states, lifetimes = (np.broadcast_to(each, 2) for each in (layer.states, layer.lifetime))
    rates = [sc.Radiative(layer.radiative)] * bool(layer.radiative)
    if np.isfinite(lifetimes).all():
        rates.append(sc.SRH(*lifetimes, layer.trap_level, **_traps(layer.traps)))
    mobilities = layer.mobilities
    if layer.saturation:
        pairs = zip(mobilities, layer.saturation, strict=True)
        mobilities = [sc.CaugheyThomas(low, *rest) for low, rest in pairs]
    laws = {}
    if layer.dopant:
        laws["donor" if layer.doping > 0 else "acceptor"] = sc.Dopant(*layer.dopant)
    if layer.ions:
        charge, density, greatest = layer.ions
        laws["ions"] = [sc.Ions(charge, layer.ion_diffusivity, density, greatest_density=greatest)]
    return sc.Semiconductor(
        permittivity=layer.permittivity,
        electron_mobility=mobilities[0],
        hole_mobility=mobilities[1],
        conduction_band_edge=edge(layer.middle + layer.gap / 2, layer.grading[0]),
        valence_band_edge=edge(layer.middle - layer.gap / 2, layer.grading[1]),
        conduction_band_density=states[0],
        valence_band_density=states[1],
        recombination=rates,
        statistics="fermi-dirac" if layer.fermi else "boltzmann",
        band_gap_narrowing=layer.narrowing,
        avalanche=layer.avalanche and sc.Chynoweth(*layer.avalanche),
        **laws,
    )


def _contact(contact, where, area):
    if contact.barrier is None:
        return sc.Ohmic(where, contact.resistance / area)
    return sc.Schottky(where, contact.barrier, *contact.velocities, contact.resistance / area)


@dataclass(frozen=True)
class Case:
    layers: list[Layer]
    voltages: list[float]
    temperature: float = 300.0
    generation: Callable | None = None
    contacts: tuple[Contact, Contact] = (Contact(), Contact())

    @property
    def edges(self):
        return np.cumsum([0, *(layer.thickness for layer in self.layers)])

    def device(self, per_layer, **options):
        """On even intervals in each layer."""
        corners = np.linspace(0, 1, len(self.edges))
        count = per_layer * len(self.layers)
        msh = shuffled_mesh("interval", count, lambda x: np.interp(x, corners, self.edges))
        return self.on_mesh(msh, **options)

    def strip(self, per_layer, cell="triangle", comm=MPI.COMM_WORLD, **options):
        """The same in 2D or 3D, one cell wide, with its cross-section."""
        count, kind = per_layer * len(self.layers), mesh.CellType[cell]
        if (dim := DIMENSION[cell]) == 2:
            msh = mesh.create_unit_square(comm, count, 1, kind)
        else:
            msh = mesh.create_unit_cube(comm, count, 1, 1, kind)
        x, width = msh.geometry.x, self.edges[-1] / count
        x[:, 0] = np.interp(x[:, 0], np.linspace(0, 1, len(self.edges)), self.edges)
        x[:, 1:] *= width
        return self.on_mesh(msh, width ** (dim - 1), **options), width ** (dim - 1)

    def on_mesh(self, msh, area=1.0, **options):
        edges, light = self.edges, self.generation

        def layer_at(x):
            return np.clip(np.searchsorted(edges, x[0]) - 1, 0, len(self.layers) - 1)

        def plane(i):
            return lambda x: np.abs(x[0] - edges[i]) < 1e-9 * edges[-1]

        def surface(i, *values):
            side = {"side": lambda x: x[0] < edges[i + 1]}
            return sc.Surface(plane(i + 1), *values[:4], **_traps(values[4]), **side)

        return sc.Device(
            msh,
            material=[
                (lambda x, i=i: layer_at(x) == i, _material(layer, edges[i]))
                for i, layer in enumerate(self.layers)
            ],
            doping=lambda x: np.array([layer.doping for layer in self.layers])[layer_at(x)],
            generation=(lambda x: light(x[0])) if light else 0.0,
            temperature=self.temperature,
            contacts={
                "left": _contact(self.contacts[0], plane(0), area),
                "right": _contact(self.contacts[1], plane(-1), area),
            },
            surfaces=[
                surface(i, *each.surface) for i, each in enumerate(self.layers) if each.surface
            ],
            **options,
        )

    def currents(self, level=9, wanted=np.inf):
        """The current densities by Richardson's extrapolation, and a bound on their error.

        It goes on to finer levels, up to 13, until that bound is as small as `wanted`.
        """
        stack = functools.cache(
            lambda n: Stack(self.layers, self.temperature, self.generation, n, self.contacts)
        )
        results = []
        for voltage in self.voltages:
            # The coarsest only makes the way short. If it stalls, the next finds its own.
            with contextlib.suppress(NoReferenceError):
                stack(7).current(voltage)
            fine = stack(level).current(voltage, stack(7))
            for n in range(level + 1, 14):
                coarse, fine = fine, stack(n).current(voltage, stack(n - 1))
                if abs(coarse / fine - 1) < wanted:
                    break
            results.append([(4 * fine - coarse) / 3, abs(coarse / fine - 1)])
        return np.transpose(results)


def random_case(seed):
    """One of `KINDS`, in turn, up to 100 V on a junction and 1 kV on a resistor."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]

    def decades(low, high):
        return 10 ** rng.uniform(low, high)

    gap, sign, length = rng.choice([0.7, 1.12, 1.42, 3.2]), rng.choice([-1, 1]), decades(-6.3, -4.7)

    lifetime = decades(-9, -5)

    def layer(share, polarity, low, high, **data):
        doping = polarity * sign * decades(low, high)
        return Layer(share * length, doping, **{"gap": gap, "lifetime": lifetime} | data)

    both_ways = [-sign * decades(0, 2), sign * gap * rng.uniform(0.2, 1)]
    if kind == "pn":
        return Case([layer(decades(-1, 0), -1, 22, 26), layer(1, 1, 20, 23.5)], both_ways)
    if kind == "pin":
        middle = layer(1, rng.choice([-1, 1]), 18, 21)
        return Case([layer(0.2, -1, 23, 26), middle, layer(0.2, 1, 23, 26)], both_ways)
    if kind == "nin":
        layers = [layer(0.2, 1, 23, 25), layer(1, 1, 19, 22), layer(0.2, 1, 22, 25)]
        return Case(layers, [decades(-1, 1), decades(1, 3)])
    if kind == "npn":
        layers = [layer(0.2, 1, 24, 26), layer(decades(-1, 0), -1, 22, 24), layer(1, 1, 21, 23)]
        return Case(layers, [-sign * decades(-0.5, 0.5), -sign * decades(0.5, 1.7)])
    if kind == "cold":
        temperature = rng.uniform(30, 120)
        data = {"gap": 1.17, "states": 5e23 * (temperature / 30) ** 1.5}
        layers = [layer(0.3, -1, 23, 24.5, **data), layer(1, 1, 21, 23, **data)]
        return Case(layers, [sign * rng.uniform(1.05, 1.2), -sign * decades(0, 1)], temperature)
    gap, wide, absorption = rng.uniform(1.1, 1.7), rng.uniform(2.2, 3.3), decades(5.5, 7.4)
    data = {"lifetime": decades(-9, -7), "mobilities": (0.05, 0.003)}
    offset = rng.uniform(-0.2, 0.2) - (wide - gap) / 2
    window = Layer(decades(-7.6, -6.8), decades(22.5, 24.5), gap=wide, middle=offset, **data)
    absorber = Layer(decades(-6.3, -5.4), -decades(20, 23), gap=gap, **data)
    voltages = [decades(-0.3, 1), 0.0 if kind == "lit" else -0.3, -gap * rng.uniform(0.3, 0.5)]

    def light(x):
        return 1e21 * absorption * np.exp(-absorption * x)

    return Case([window, absorber], voltages, generation=light if kind == "lit" else None)


def with_thin_layer(case, rng):
    """With 1 to 30 nm of heavier doping, of either sign, somewhere in the thickest layer."""
    index = np.argmax([layer.thickness for layer in case.layers])
    host, share = case.layers[index], rng.uniform(0.2, 0.8)
    doping = rng.choice([-1, 1]) * 10 ** rng.uniform(22.5, 24)
    parts = [
        replace(host, thickness=share * host.thickness),
        replace(host, thickness=10 ** rng.uniform(-9, -7.5), doping=doping),
        replace(host, thickness=(1 - share) * host.thickness),
    ]
    return replace(case, layers=[*case.layers[:index], *parts, *case.layers[index + 1 :]])

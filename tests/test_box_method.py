"""The box method's own laws, against currents from a separate code."""

from dataclasses import replace

import numpy as np
import pytest
from box_dynamics import admittances, transient, voltage_at
from box_method import BOLTZMANN, CHARGE, Layer
from law_stacks import REFERENCES
from stacks import Case


@pytest.mark.parametrize("name", list(REFERENCES)[:5])
def test_the_box_method_meets_the_references(name):
    case, currents = REFERENCES[name]
    (found,), _ = replace(case, voltages=case.voltages[2:3]).currents()
    assert found == pytest.approx(currents[2], rel=1e-5)


def test_a_small_conductance_beside_a_capacitance():
    states = 1e16 * np.exp(0.56 / (BOLTZMANN * 300 / CHARGE))
    profile = [(1.5e-6, -1e23), (3e-6, 1e22)]
    diode = Case([Layer(*each, states=states, lifetime=(5e-8, 2e-8)) for each in profile], [])
    conductances, capacitances, _ = admittances(diode, -1.0, [1e5, 1e9], level=10)
    assert conductances == pytest.approx([0.00378830909, 23143.0548], rel=1e-5)
    assert capacitances == pytest.approx([0.000209305648, 0.000209231225], rel=1e-5)


def test_traps_delay_a_photocurrent():
    """In a long bar under weak light, holes are trapped, and then wait there for an electron."""
    electrons, traps, lifetimes, generation = 1e22, 5e21, (1e-6, 1e-7), 1e24
    bar = Layer(1e-3, electrons + traps, mobilities=(0.14, 1e-9), lifetime=lifetimes, traps=-traps)
    case, times = Case([bar], [], generation=lambda x: generation), np.array([0, 2e-7, 6e-7])
    currents, _ = transient(case, [(0, 0.1)], times, light=[(0, 0), (0, 1)], level=7)
    capture, wait = lifetimes[1], lifetimes[0] * traps / electrons
    free, late = (-generation * tau * np.expm1(-times / tau) for tau in (capture, wait))
    trapped = wait * (late - free) / (wait - capture)
    conductivity = CHARGE * np.dot(bar.mobilities, [free + trapped, free])
    assert currents - currents[0] == pytest.approx(0.1 / bar.thickness * conductivity, rel=1e-3)


def test_the_voltage_past_breakdown():
    case, _ = REFERENCES["avalanche"]
    assert voltage_at(case, -1000.0, level=8) == pytest.approx(-26.2581441, rel=1e-5)

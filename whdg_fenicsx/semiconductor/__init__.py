"""Semiconductor devices under bias, in time and in frequency: the van Roosbroeck system.

Units are SI, but for energies, which are in eV.
"""

from whdg_fenicsx.semiconductor.admittance import Admittance
from whdg_fenicsx.semiconductor.biases import Current
from whdg_fenicsx.semiconductor.catalogue import (
    ALUMINIUM_OXIDE,
    GALLIUM_ARSENIDE,
    GALLIUM_NITRIDE,
    GERMANIUM,
    HAFNIUM_DIOXIDE,
    SILICON,
    SILICON_CARBIDE,
    SILICON_DIOXIDE,
    SILICON_NITRIDE,
    gallium_arsenide,
    gallium_nitride,
    germanium,
    silicon,
    silicon_carbide,
)
from whdg_fenicsx.semiconductor.contacts import Gate, Ohmic, Schottky, Surface
from whdg_fenicsx.semiconductor.curve import Curve
from whdg_fenicsx.semiconductor.device import Device
from whdg_fenicsx.semiconductor.impurities import Dopant, Ions, Slotboom
from whdg_fenicsx.semiconductor.light import BeerLambert
from whdg_fenicsx.semiconductor.materials import Insulator, Semiconductor
from whdg_fenicsx.semiconductor.mobility import CaugheyThomas, DopingMobility
from whdg_fenicsx.semiconductor.parameters import FIELD, IMPURITIES
from whdg_fenicsx.semiconductor.recombination import SRH, Auger, Chynoweth, Radiative
from whdg_fenicsx.semiconductor.results import OperatingPoint
from whdg_fenicsx.semiconductor.solar import SolarCell
from whdg_fenicsx.semiconductor.sweeps import SweepError
from whdg_fenicsx.semiconductor.switching import Transient

__all__ = [
    "ALUMINIUM_OXIDE",
    "FIELD",
    "GALLIUM_ARSENIDE",
    "GALLIUM_NITRIDE",
    "GERMANIUM",
    "HAFNIUM_DIOXIDE",
    "IMPURITIES",
    "SILICON",
    "SILICON_CARBIDE",
    "SILICON_DIOXIDE",
    "SILICON_NITRIDE",
    "SRH",
    "Admittance",
    "Auger",
    "BeerLambert",
    "CaugheyThomas",
    "Chynoweth",
    "Current",
    "Curve",
    "Device",
    "Dopant",
    "DopingMobility",
    "Gate",
    "Insulator",
    "Ions",
    "Ohmic",
    "OperatingPoint",
    "Radiative",
    "Schottky",
    "Semiconductor",
    "Slotboom",
    "SolarCell",
    "Surface",
    "SweepError",
    "Transient",
    "gallium_arsenide",
    "gallium_nitride",
    "germanium",
    "silicon",
    "silicon_carbide",
]

"""Vessel mapping from gradient-echo scans, after Buch et al. 2022 (NeuroImage)."""

from hippo_bids.core.gradient_echo import GradientEcho
from hippo_bids.vessels.frangi import vesselness
from hippo_bids.vessels.mapping import NoTissueError, VesselMaps, map_vessels
from hippo_bids.vessels.phase_faults import repair_phase
from hippo_bids.vessels.qsm import map_susceptibility
from hippo_bids.vessels.relaxometry import fit_r2star

__all__ = [
    "GradientEcho",
    "NoTissueError",
    "VesselMaps",
    "fit_r2star",
    "map_susceptibility",
    "map_vessels",
    "repair_phase",
    "vesselness",
]

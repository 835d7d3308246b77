"""A small fixed specimen, scanned as by Beaujoin et al. 2018, with a known ground truth.

It is a block model, not anatomy: a 24 × 11 × 6 mm hippocampus in three tiers, with the entorhinal
cortex at its side. Its own axes run across (x), forwards (y) and up (z), in millimetres.
"""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from hippo_bids.core.gradients import GradientTable
from hippo_bids.core.image import Array, Grid, Image, transform_points
from hippo_bids.core.visit_id import VisitId
from hippo_bids.simulate.bids import write_dataset, write_dwi, write_labels, write_scan
from hippo_bids.simulate.microstructure.voxels import add_rician_noise
from hippo_bids.simulate.protocols import multi_shell, spread_directions

__all__ = ["write_specimen"]


@dataclass(frozen=True)
class Tissue:
    """The true properties of one tissue.

    Attributes
    ----------
    t2_s
        T2 in seconds.
    icvf, od, statvf, isovf
        The parameters of NODDI with a stationary compartment, each from 0 to 1.
    """

    t2_s: float
    icvf: float
    od: float
    statvf: float = 0.2
    isovf: float = 0.05


# The two T2 modes of the paper's specimen are 46.4 and 36.3 ms.
TISSUES = {
    "entorhinal_cortex": Tissue(0.046, 0.40, 0.10),
    "subicular_complex": Tissue(0.044, 0.45, 0.10),
    "dentate_gyrus": Tissue(0.050, 0.35, 0.10),
    "CA2/CA3": Tissue(0.046, 0.40, 0.10),
    "CA1": Tissue(0.048, 0.30, 0.10),
    "lacunosum_molecular": Tissue(0.040, 0.45, 0.12),
    "alveus": Tissue(0.036, 0.60, 0.05, statvf=0.3),
    "fimbria": Tissue(0.036, 0.70, 0.05, statvf=0.3),
    "surroundings": Tissue(0.058, 0.15, 0.70),
}
_PARTS = ("head", "body", "tail")
_ABSENT = ("entorhinal_cortex_tail", "fimbria_head")
REGIONS = tuple(
    name
    for part in _PARTS
    for structure in list(TISSUES)[:-1]
    if (name := f"{structure}_{part}") not in _ABSENT
)
# Each runs across the middle tier of one part, between these two values of x.
BUNDLES = {
    "perforant": ("head", -7.0, -1.2),
    "mossy": ("body", -1.5, 1.5),
    "schaffer": ("tail", 1.0, 4.0),
}
HALF_AXES_MM = np.array([5.5, 12.0, 3.0])
VISIT = VisitId("specimen")

_TO_WORLD = np.eye(4)
_TO_WORLD[:3, :3] = Rotation.from_euler("xyz", [12, 20, -15], degrees=True).as_matrix()
_TO_WORLD[:3, 3] = [3.0, -2.0, 1.0]
_BLOCK_CENTRE_MM, _BLOCK_HALF_AXES_MM = np.array([-1.0, 0, 0]), np.array([8.5, 13.5, 4.2])
# b-value: directions, echo time and pulse separation in seconds.
_SHELLS = {4500.0: (45, 0.0242, 0.0144), 7500.0: (20, 0.0398, 0.03), 10000.0: (20, 0.0548, 0.045)}
_MESE_ECHO_TIMES_S = 0.0064 * np.arange(1, 13)
_T2W_ECHO_TIME_S = 0.0265
_INTRINSIC_MM2_S, _FREE_MM2_S = 0.16e-3, 2.0e-3
_PROTON_DENSITY = 2000.0


def in_specimen_axes(points_mm: Array) -> Array:
    """Express world coordinates along the specimen's own axes.

    Parameters
    ----------
    points_mm
        World coordinates, shape (..., 3).

    Returns
    -------
    Array
        The same shape, in mm: across, forwards and up.
    """
    return transform_points(np.linalg.inv(_TO_WORLD), points_mm)


def part_at(local_mm: Array) -> Array:
    """Find the part of the long axis in which points lie.

    Parameters
    ----------
    local_mm
        Points (..., 3) along the specimen's axes, in mm.

    Returns
    -------
    Array
        Shape (...): 0 in the head, 1 in the body and 2 in the tail.
    """
    return np.digitize(-local_mm[..., 1], (-4.0, 4.0))


def tissue_at(local_mm: Array) -> Array:
    """Find the tissue in which points lie.

    Parameters
    ----------
    local_mm
        Points (..., 3) along the specimen's axes, in mm.

    Returns
    -------
    Array
        Shape (...): the index into ``TISSUES``, or −1 in the proton-free fluid outside.
    """
    x, y, z = np.moveaxis(local_mm, -1, 0)
    inside = (np.abs(local_mm / HALF_AXES_MM) ** [3, 4, 3]).sum(axis=-1) <= 1
    in_block = (((local_mm - _BLOCK_CENTRE_MM) / _BLOCK_HALF_AXES_MM) ** 6).sum(axis=-1) <= 1
    first_match = {
        "fimbria": inside & (z > 1.2) & (x < -1.2) & (y <= 4),
        "alveus": inside & (z > 1.2),
        "lacunosum_molecular": inside & (z < -1.2),
        "subicular_complex": inside & (x < -2.6),
        "dentate_gyrus": inside & (x < 0),
        "CA2/CA3": inside & (x < 2.6),
        "CA1": inside,
        "entorhinal_cortex": (x > -8.2) & (x < 0) & (y > -4) & (y < 9.5) & (np.abs(z) <= 1.2),
        "surroundings": in_block,
    }
    return np.select(list(first_match.values()), list(map(list(TISSUES).index, first_match)), -1)


def _fibre_axis_at(local_mm: Array) -> Array:
    """Forwards in white matter, across in the bundles, and upwards like dendrites elsewhere."""
    x, z, parts = local_mm[..., 0], local_mm[..., 2], part_at(local_mm)
    axes = np.where(z > 1.2, 1, 2)
    for part, start, end in BUNDLES.values():
        axes[(parts == _PARTS.index(part)) & (start < x) & (x < end) & (np.abs(z) <= 1.2)] = 0
    return axes


def _attenuation(tissue: Tissue, fibre: Array, gradients: GradientTable) -> Array:
    """NODDI by a plain sum over Watson-weighted sticks, which shares no code with the fit."""
    sticks = spread_directions(4000)
    weights = np.exp(((sticks @ fibre) ** 2 - 1) / np.tan(np.pi * tissue.od / 2))
    weights /= weights.sum()
    along = (gradients.directions @ sticks.T) ** 2
    decay = gradients.bvals * _INTRINSIC_MM2_S
    neurites = np.exp(-decay[:, None] * along) @ weights
    between = np.exp(-decay * (1 - tissue.icvf + tissue.icvf * along @ weights))
    diffusing = tissue.icvf * neurites + (1 - tissue.icvf) * between
    solid = (1 - tissue.statvf) * diffusing + tissue.statvf
    return (1 - tissue.isovf) * solid + tissue.isovf * np.exp(-gradients.bvals * _FREE_MM2_S)


def _grid(voxel_size_mm: float) -> Grid:
    """Along the specimen's axes, with the first one reversed as scanners store it."""
    shape = np.ceil(2 * (_BLOCK_HALF_AXES_MM + 1) / voxel_size_mm).astype(int)
    local = Grid.centred(shape, voxel_size_mm * np.diag([-1.0, 1, 1]), _BLOCK_CENTRE_MM)
    return Grid(local.shape, _TO_WORLD @ local.affine)


def _spin_echo(grid: Grid, echo_time_s: float) -> Array:
    levels = [_PROTON_DENSITY * np.exp(-echo_time_s / tissue.t2_s) for tissue in TISSUES.values()]
    return np.array([*levels, 0.0])[tissue_at(in_specimen_axes(grid.points_mm()))]


def _diffusion_weighted(grid: Grid, gradients: GradientTable) -> Array:
    local_mm = in_specimen_axes(grid.points_mm())
    fibres = _TO_WORLD[:3, :3].T
    table = np.array([[_attenuation(t, f, gradients) for f in fibres] for t in TISSUES.values()])
    unweighted = _spin_echo(grid, gradients.echo_time_s[0])
    return unweighted[..., None] * table[tissue_at(local_mm), _fibre_axis_at(local_mm)]


def _labels(grid: Grid) -> Image:
    local_mm = in_specimen_axes(grid.points_mm())
    numbers = {name: number for number, name in enumerate(REGIONS, start=1)}
    table = np.array([[numbers.get(f"{name}_{part}", 0) for part in _PARTS] for name in TISSUES])
    # The fluid's −1 picks the last row, that of the unlabelled surroundings.
    return Image(table[tissue_at(local_mm), part_at(local_mm)].astype(np.int16), grid.affine)


def write_specimen(
    root: Path | str, voxel_size_mm: float = 0.6, snr: float = 150.0, seed: int = 0
) -> Path:
    """Write a simulated fixed hippocampus as a raw BIDS dataset.

    It has a T2w, a multi-echo spin echo and three diffusion shells, and no T1w.

    Parameters
    ----------
    root
        The folder of the dataset.
    voxel_size_mm
        The voxel size of the diffusion and spin-echo series, in mm. The T2w and the labels have
        voxels of two thirds that size.
    snr
        The signal-to-noise ratio of grey matter at b=0 and the shortest diffusion echo time.
    seed
        The random seed of the noise.

    Returns
    -------
    Path
        The folder of its 22 labels, for ``--derivatives labels=``.

    References
    ----------
    The protocol is that of Beaujoin et al. 2018, Brain Struct Funct.
    """
    root, generator = Path(root), np.random.default_rng(seed)
    coarse, fine = _grid(voxel_size_mm), _grid(voxel_size_mm * 2 / 3)
    noise_sd = _PROTON_DENSITY * np.exp(-0.0242 / 0.046) / snr

    def scanned(signal: Array, grid: Grid) -> Image:
        return Image(add_rician_noise(signal, noise_sd, generator).astype(np.float32), grid.affine)

    write_dataset(root, "Simulated fixed hippocampus")
    t2w = scanned(_spin_echo(fine, _T2W_ECHO_TIME_S), fine)
    write_scan(root, VISIT, "anat", "T2w", t2w, {"EchoTime": _T2W_ECHO_TIME_S})
    for number, echo_time_s in enumerate(_MESE_ECHO_TIMES_S, start=1):
        echo = scanned(_spin_echo(coarse, echo_time_s), coarse)
        write_scan(root, VISIT, "anat", "MESE", echo, {"EchoTime": echo_time_s}, echo=str(number))
    for bval, (count, echo_time_s, big_delta_s) in _SHELLS.items():
        gradients = multi_shell(
            {bval: count}, 2, echo_time_s=echo_time_s, big_delta_s=big_delta_s, small_delta_s=0.0043
        )
        series = scanned(_diffusion_weighted(coarse, gradients), coarse)
        write_dwi(root, VISIT, series, gradients, acq=f"b{bval:.0f}")

    folder = root / "derivatives" / "labels"
    write_labels(folder, VISIT, _labels(fine), dict(enumerate(REGIONS, start=1)), hemi="R")
    return folder

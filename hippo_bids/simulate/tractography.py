"""A phantom of crossing and curved fibre bundles, with an end region at each of their ends."""

from __future__ import annotations

import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from hippo_bids.core.gradients import GradientTable
from hippo_bids.core.image import Array, Grid, Image
from hippo_bids.core.regions import Segmentation
from hippo_bids.core.visit_id import VisitId
from hippo_bids.simulate.bids import write_dataset, write_dwi, write_labels

BUNDLES = ("strong", "weak", "curved")
END_REGIONS = tuple(f"{bundle}_{end}" for bundle in BUNDLES for end in ("start", "end"))
STORAGES = ("RAS", "LAS", "oblique")
_CENTRE_MM = np.array([-25.0, -20.0, -14.0])
# No bundle lies along a world axis or in a world plane, so a wrong sign in any gradient
# component breaks them.
_POSE = Rotation.from_euler("xyz", [20, -15, 25], degrees=True).as_matrix()
_HALF_LENGTH_MM = 15.0
_RADIUS_MM = 2.5
_END_REGION_MM = 3.0
_ARC_CENTRE_MM = np.array([0.0, 0.0, 1.0])
_ARC_RADIUS_MM = 9.0
_DENSITIES = (0.55, 0.45, 0.5)
_AXIAL_MM2_S, _RADIAL_MM2_S, _BACKGROUND_MM2_S = 1.7e-3, 0.3e-3, 0.9e-3
_S0 = 1000.0


@dataclass(frozen=True, eq=False)
class BundlePhantom:
    """A simulated series with known connections.

    Attributes
    ----------
    dwi
        The signal (x, y, z, volumes), about 1000 at b=0.
    gradients
        One row for each volume.
    segmentation
        The end regions. Label 2k + 1 is connected to label 2k + 2 and to no other.
    """

    dwi: Image
    gradients: GradientTable
    segmentation: Segmentation


def phantom_grid(storage: str = "RAS", voxel_size_mm: float | Array = 1.0) -> Grid:
    """Make a grid that covers the phantom.

    Parameters
    ----------
    storage
        One of ``STORAGES``. The oblique grid is also stored in sagittal order.
    voxel_size_mm
        One size or three, in mm.

    Returns
    -------
    Grid
        About 34 × 34 × 26 mm.
    """
    axes = {
        "RAS": np.eye(3),
        "LAS": np.diag([-1.0, 1.0, 1.0]),
        "oblique": Rotation.from_euler("zx", [28, 22], degrees=True).as_matrix()[:, [1, 2, 0]],
    }[storage]
    sizes = np.full(3, voxel_size_mm)
    shape = np.ceil(np.abs(axes.T) @ [34, 34, 26] / sizes).clip(max=36 / sizes).astype(int)
    return Grid.centred(shape, axes * sizes, _CENTRE_MM)


def _straight(points: Array, degrees: float) -> tuple[Array, Array, Array, Array]:
    axis = np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees)), 0.0])
    points = points - [0.0, 0.0, -4.0]
    along = points @ axis
    distance = np.linalg.norm(points - along[..., None] * axis, axis=-1)
    tangents = np.broadcast_to(axis, points.shape)
    return distance, _HALF_LENGTH_MM + along, _HALF_LENGTH_MM - along, tangents


def _arch(points: Array) -> tuple[Array, Array, Array, Array]:
    """Half a circle that stands over the crossing."""
    x, y, z = np.moveaxis(points - _ARC_CENTRE_MM, -1, 0)
    angle = np.arctan2(z, x)
    distance = np.hypot(np.hypot(x, z) - _ARC_RADIUS_MM, y)
    tangents = np.stack([-np.sin(angle), np.zeros_like(angle), np.cos(angle)], axis=-1)
    return distance, angle * _ARC_RADIUS_MM, (np.pi - angle) * _ARC_RADIUS_MM, tangents


def bundle_phantom(
    gradients: GradientTable,
    grid: Grid | None = None,
    crossing_degrees: float = 70.0,
    snr: float = 20.0,
    seed: int = 0,
) -> BundlePhantom:
    """Simulate two straight bundles that cross, 55 : 45 in density, and an arc of radius 9 mm.

    Each is a 5 mm tube of tensors (1.7 and 0.3 µm²/ms) in isotropic tissue, with Rician noise. Only
    the 3 mm at each end are labelled.

    Parameters
    ----------
    gradients
        The acquisition, one row for each volume.
    grid
        By default that of :func:`phantom_grid`.
    crossing_degrees
        The angle between the straight bundles.
    snr
        The signal-to-noise ratio at b=0.
    seed
        The random seed of the noise.

    Returns
    -------
    BundlePhantom
        The series and its end regions.
    """
    grid = grid or phantom_grid()
    points = (grid.points_mm() - _CENTRE_MM) @ _POSE
    shapes = (_straight(points, 0.0), _straight(points, crossing_degrees), _arch(points))
    signal = np.zeros((*grid.shape, len(gradients)), dtype=np.float32)
    total_density = np.zeros(grid.shape, dtype=np.float32)
    labels = np.zeros(grid.shape, dtype=np.int32)
    for index, (distance, from_start, to_end, tangents) in enumerate(shapes):
        inside = (distance <= _RADIUS_MM) & (from_start >= 0) & (to_end >= 0)
        cosines = tangents[inside] @ _POSE.T @ gradients.directions.T
        diffusivity = _RADIAL_MM2_S + (_AXIAL_MM2_S - _RADIAL_MM2_S) * cosines**2
        signal[inside] += _DENSITIES[index] * np.exp(-gradients.bvals * diffusivity)
        total_density[inside] += _DENSITIES[index]
        labels[inside & (from_start < _END_REGION_MM)] = 2 * index + 1
        labels[inside & (to_end < _END_REGION_MM)] = 2 * index + 2
    background = np.exp(-gradients.bvals * _BACKGROUND_MM2_S).astype(np.float32)
    signal += (1 - total_density[..., None]) * background
    noise = np.random.default_rng(seed).standard_normal((2, *signal.shape), dtype=np.float32) / snr
    dwi = Image(_S0 * np.hypot(signal + noise[0], noise[1]), grid.affine)
    names = dict(enumerate(END_REGIONS, start=1))
    segmentation = Segmentation("L", dwi.with_data(labels > 0), dwi.with_data(labels), names)
    return BundlePhantom(dwi, gradients, segmentation)


def true_connections(counts: Array) -> tuple[dict[str, int], float]:
    """Count the streamlines that connect the two ends of a true bundle.

    Parameters
    ----------
    counts
        A symmetric matrix (6, 6) of streamline counts, in the order of ``END_REGIONS``.

    Returns
    -------
    by_bundle
        The count of each bundle, by name.
    fraction
        Their sum as a fraction of all streamlines.
    """
    found = {name: int(counts[2 * k, 2 * k + 1]) for k, name in enumerate(BUNDLES)}
    return found, sum(found.values()) / max(1, int(counts.sum()) // 2)


def write_phantom(root: Path, visit: VisitId, phantom: BundlePhantom) -> Path:
    """Write the phantom as a BIDS dataset that holds only a diffusion series.

    Parameters
    ----------
    root
        The folder of the dataset.
    visit
        The participant and session to name the files by.
    phantom
        The result of :func:`bundle_phantom`.

    Returns
    -------
    Path
        The folder of the end regions, for ``--derivatives labels=``.
    """
    write_dataset(root, "Simulated fibre bundles")
    write_dwi(root, visit, phantom.dwi, phantom.gradients)
    folder, segmentation = root / "derivatives" / "labels", phantom.segmentation
    write_labels(folder, visit, segmentation.labels, segmentation.names, segmentation.hemi)
    return folder


def mrtrix_matrix(streamlines: Path, nodes: Path, *options: str) -> Array:
    """Compute a connectome with MRtrix3's ``tck2connectome``, which must be on the PATH.

    Parameters
    ----------
    streamlines
        A ``.tck`` file.
    nodes
        A NIfTI image of node numbers.
    *options
        Further arguments of that command.

    Returns
    -------
    Array
        A symmetric matrix (nodes, nodes) with a zero diagonal.
    """
    with tempfile.TemporaryDirectory() as folder:
        table = Path(folder) / "matrix.csv"
        command = ["tck2connectome", "-quiet", "-nthreads", "0", "-symmetric", "-zero_diagonal"]
        subprocess.run([*command, *options, streamlines, nodes, table], check=True)
        return np.loadtxt(table, delimiter=",")

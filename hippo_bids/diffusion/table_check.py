"""Whether the gradient table fits the data, in its axes and in its order."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import permutations, product

import numpy as np
from scipy import ndimage

from hippo_bids.core.image import Array, Grid, Image
from hippo_bids.diffusion.series import Series
from hippo_bids.imaging.downsample import Reducer
from hippo_bids.imaging.masks import signal_mask

_MOST_VOXELS = 400_000
_MOST_VOLUMES = 32
_SEEDS = 4000
_FEWEST_SEEDS = 200
_STEP_VOXELS = 2.0
_CLEAR_GAIN = 0.02
# Of the mean difference; generous, since neighbouring seeds are not independent.
_CLEAR_STANDARD_ERRORS = 6.0
_FEWEST_TO_ORDER = 10
_LEAST_ANISOTROPY = 0.1
_LEAST_EXPLAINED = 0.6
_ROWS, _COLUMNS = np.triu_indices(3)


@dataclass(frozen=True)
class BetterReading:
    """The rows that the .bvec should have, as in ``-x y z``, and the coherence they gain."""

    rows: str
    gain: float


def _dyads(directions: Array) -> Array:
    """n nᵀ as 6 numbers, whose product with a tensor's 6 is nᵀ D n."""
    return directions[:, _ROWS] * directions[:, _COLUMNS] * np.where(_ROWS == _COLUMNS, 1, 2)


def _anisotropy(series: Series) -> Image | None:
    """The traceless part of the tensor times b (x, y, z, 6), zero outside the brain."""
    shells = [
        shell
        for shell in series.gradients.shells()
        if abs(shell.bdelta) >= 0.4
        and np.linalg.matrix_rank(_dyads(series.gradients.directions[shell.volumes]), 0.05) == 6
    ]
    if not shells:
        return None
    shell = min(shells, key=lambda shell: abs(np.log(shell.bval / 1500)) - shell.bdelta)
    volumes = shell.volumes[:: -(-len(shell.volumes) // _MOST_VOLUMES)]
    extent_mm3 = np.prod(series.grid.shape) * series.grid.voxel_volume_mm3
    reducer = Reducer(series.grid, (extent_mm3 / _MOST_VOXELS) ** (1 / 3))
    b0 = Image(reducer(series.volume(series.least_weighted[0])), reducer.grid.affine)
    mask = ndimage.binary_erosion(signal_mask(b0).data, iterations=2, border_value=1)
    signals = np.array([reducer(series.volume(volume, order="K"))[mask] for volume in volumes])
    logs = np.log(np.maximum(signals, 0.05 * np.abs(signals).mean(axis=0) + 1e-20))
    logs -= logs.mean(axis=0)
    elements = -np.linalg.pinv(_dyads(series.gradients.directions[volumes])) @ logs / shell.bdelta
    elements[_ROWS == _COLUMNS] -= elements[_ROWS == _COLUMNS].mean(axis=0)
    tensors = np.zeros((*mask.shape, 6), np.float32)
    tensors[mask] = elements.T
    return b0.with_data(tensors)


def _coherence(tensors: Array, grid: Grid, seeds: Array, fibres: Array, steps: Array) -> Array:
    """The diffusivity along each seed's fibre, a step ahead of it and a step behind."""
    step_mm = _STEP_VOXELS * grid.voxel_volume_mm3 ** (1 / 3)
    offsets = step_mm * steps @ np.linalg.inv(grid.affine[:3, :3]).T
    total = np.zeros(len(seeds))
    for (element, weights), sign in product(enumerate(_dyads(fibres).T), (1, -1)):
        where = (seeds + sign * offsets).T
        total += weights * ndimage.map_coordinates(tensors[element], where, order=1, mode="mirror")
    return total


def check_gradient_table(series: Series, bvec_axes: Array) -> BetterReading | None:
    """The flip or swap of the .bvec's rows that fits clearly better than none, if there is one.

    ``bvec_axes`` holds the world directions of the three rows. Each of the 24 readings is scored
    by fibre coherence, after Schilling et al. 2019 (Magn Reson Imaging 58:82).
    """
    image = _anisotropy(series)
    if image is None:
        return None
    strength = np.linalg.norm(image.data, axis=3)
    count = min(_SEEDS, int(np.count_nonzero(strength)) // 4)
    if count < _FEWEST_SEEDS:
        return None
    strong = np.argwhere(strength >= np.percentile(strength[strength > 0], 75))
    seeds = strong[np.linspace(0, len(strong) - 1, count).astype(int)]
    matrices = np.zeros((count, 3, 3))
    matrices[:, _COLUMNS, _ROWS] = image.data[tuple(seeds.T)]
    fibres = np.linalg.eigh(matrices)[1][:, :, 2]
    tensors = np.ascontiguousarray(np.moveaxis(image.data, 3, 0))

    scores = {}
    for order, flipped in product(permutations(range(3)), (None, 0, 1, 2)):
        signs = np.where(np.arange(3) == flipped, -1, 1)
        steps = ((fibres @ bvec_axes.T)[:, order] * signs) @ bvec_axes
        name = " ".join("-" * (row == flipped) + "xyz"[axis] for row, axis in enumerate(order))
        scores[name] = _coherence(tensors, image.grid, seeds, fibres, steps)
    best, second = sorted(scores, key=lambda name: -scores[name].mean())[:2]

    def lead_over(other: str) -> float:
        """The relative gain in coherence; zero unless it is beyond doubt."""
        difference = scores[best] - scores[other]
        if difference.mean() <= _CLEAR_STANDARD_ERRORS * difference.std() / np.sqrt(count):
            return 0.0
        return float(difference.mean() / abs(scores[best].mean()))

    # Where fibres run only one way, as in a phantom, several readings tie and none is right.
    is_clear = min(lead_over("x y z"), lead_over(second)) > _CLEAR_GAIN
    return BetterReading(best, lead_over("x y z")) if is_clear else None


def follows_directions(directions: Array, signals: Array) -> bool:
    """False if the aligned signals (volumes, points) of a shell do not match its directions.

    In white matter, five principal components across the volumes hold most of the variance, and
    they should be the spherical harmonics of degree 2 of the gradient table. Where no components
    stand out, the order cannot be checked and the result is True.
    """
    if (count := len(signals)) < _FEWEST_TO_ORDER:
        return True
    departures = signals - signals.mean(axis=0)
    variance = departures.var(axis=0)
    chosen = variance >= np.quantile(variance, 0.9)
    departures = departures[:, chosen].astype(float)
    products = departures @ departures.T
    best = np.linalg.eigvalsh(products)[-5:].sum() / max(np.trace(products), 1e-20)
    by_chance = 5 / (count - 1)
    is_anisotropic = np.sqrt(variance[chosen].mean()) > _LEAST_ANISOTROPY * signals.mean()
    if not is_anisotropic or best < (1 + by_chance) / 2:
        return True
    dyads = _dyads(directions)
    explained = np.trace(dyads @ np.linalg.pinv(dyads) @ products) / np.trace(products)
    return bool(explained - by_chance > _LEAST_EXPLAINED * (best - by_chance))

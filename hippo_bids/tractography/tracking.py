"""Seeding and tracking in batches, with DIPY's fast trackers."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hippo_bids.core.errors import HippoBidsError
from hippo_bids.core.image import Array
from hippo_bids.core.threads import idle_cpus
from hippo_bids.tractography.field import TrackingField
from hippo_bids.tractography.orientations import WEIGHT_POWER, Orientations
from hippo_bids.tractography.streamlines import Streamlines

# Beaujoin et al. 2018 tracked at 0.3 mm with steps of 0.07 mm and kept lengths from 0.5 mm.
_STEP_VOXELS = 0.07 / 0.3
_MIN_LENGTH_VOXELS = 0.5 / 0.3
# A streamline ends where the min–max normalised ODF is below this in every direction within the
# angular limit.
LOWEST_ODF_SHARE = 0.5
_MOST_STEPS = 20_000
_SEEDS_PER_BATCH = 8192
_MOST_POINTS_PER_BATCH = 8_000_000
_MARGIN_VOXELS = 1
# Points keep this far from voxel faces, so that rounding cannot move an end into another label.
_FACE_CLEARANCE_VOXELS = 1e-3


@dataclass(frozen=True)
class TrackingRules:
    """The parameters of tracking. The defaults follow Beaujoin et al. 2018.

    Attributes
    ----------
    probabilistic
        Whether each step is drawn from the ODF, or follows its maximum.
    seeds_per_voxel
        The number of seeds in each voxel.
    step_mm
        The step length in mm. The default is 0.23 voxels.
    max_angle_degrees
        The largest turn in one step.
    min_length_mm
        Shorter streamlines are dropped. The default is 1.67 voxels.
    max_length_mm
        Longer streamlines are dropped.
    """

    probabilistic: bool = True
    seeds_per_voxel: int = 8
    step_mm: float | None = None
    max_angle_degrees: float = 30.0
    min_length_mm: float | None = None
    max_length_mm: float = 100.0

    def step_and_min_length_mm(self, voxel_size_mm: float) -> tuple[float, float]:
        """Resolve the lengths whose defaults depend on the voxel size.

        Parameters
        ----------
        voxel_size_mm
            The edge length of a voxel, in mm.

        Returns
        -------
        tuple[float, float]
            The step length and the minimum length, in mm.

        Raises
        ------
        HippoBidsError
            If these are incompatible with ``max_length_mm``.
        """
        step_mm = self.step_mm or _STEP_VOXELS * voxel_size_mm
        min_length_mm = self.min_length_mm or _MIN_LENGTH_VOXELS * voxel_size_mm
        if max(step_mm, min_length_mm) >= self.max_length_mm:
            raise HippoBidsError(
                f"No streamline can be made: the step ({step_mm:.3g} mm) and the shortest length "
                f"({min_length_mm:.3g} mm) must be under the longest ({self.max_length_mm:g} mm). "
                "Raise --tracking-max-length, or lower --tracking-step and --tracking-min-length."
            )
        if self.max_length_mm > _MOST_STEPS * step_mm:
            raise HippoBidsError(
                f"A streamline of {self.max_length_mm:g} mm would take more than {_MOST_STEPS:,} "
                f"steps of {step_mm:.3g} mm. Raise --tracking-step or lower --tracking-max-length."
            )
        return step_mm, min_length_mm


def _direction_weights(orientations: Orientations, mask: Array, directions: Array) -> Array:
    """The dense array (*mask.shape, directions) that DIPY interpolates."""
    weights = np.zeros((mask.size, len(directions)))
    voxels = np.flatnonzero(mask)
    for start in range(0, len(voxels), _SEEDS_PER_BATCH):
        rows = slice(start, start + _SEEDS_PER_BATCH)
        block = Orientations(orientations.coefficients[rows], orientations.order)
        weights[voxels[rows]] = block.weights(directions)
    return weights.reshape(*mask.shape, -1)


def _seed_batches(
    seeds: Array, per_voxel: int, size: int, rng: np.random.Generator
) -> Iterator[Array]:
    """Voxel indices (n, 3), each voxel ``per_voxel`` times in all; every batch is a fair sample."""
    voxels = np.argwhere(seeds)
    order = rng.permutation(len(voxels))
    total = len(voxels) * per_voxel
    for start in range(0, total, size):
        numbers = np.arange(start, min(start + size, total))
        # Sorted, because neighbours share their weights in the processor's cache.
        yield voxels[np.sort(order[numbers % len(voxels)])]


def _draw_columns(weights: Array, rng: np.random.Generator) -> Array:
    """One column of each row, with a probability proportional to its weight."""
    cumulative = np.cumsum(weights, axis=1)
    draws = rng.random((len(weights), 1)) * cumulative[:, -1:]
    return np.count_nonzero(cumulative < draws, axis=1)


def _between_regions(
    lines: Streamlines, regions: Array, shortest: int, longest: int
) -> Streamlines:
    """Each line from its first to its last point in ``regions``, if its length is in range."""
    voxels = np.rint(lines.points)
    reach = 0.5 - _FACE_CLEARANCE_VOXELS
    lines = Streamlines(voxels + np.clip(lines.points - voxels, -reach, reach), lines.counts)
    flat = np.ravel_multi_index(tuple(voxels.astype(np.intp).T), regions.shape, mode="clip")
    # With these two ends, a line that misses the regions gets its last point before its first.
    inside = np.concatenate([[-1], np.flatnonzero(regions.ravel()[flat]), [len(flat)]])
    first = inside[np.searchsorted(inside, lines.first)]
    last = inside[np.searchsorted(inside, lines.last, side="right") - 1]
    kept = (last - first >= shortest) & (lines.counts - 1 <= longest)
    return lines.stretches(first[kept], last[kept])


def track(
    field: TrackingField,
    rules: TrackingRules | None = None,
    random_seed: int = 0,
    threads: int = 1,
) -> Iterator[Streamlines]:
    """Generate streamlines in batches, so that memory does not grow with their number.

    Each streamline starts at a random position in a seed voxel, in a direction drawn from the
    sharpened ODF, and is tracked in both directions. Ends that lie outside the regions are trimmed.

    Parameters
    ----------
    field
        The result of `tracking_field`.
    rules
        The parameters of tracking. The default is ``TrackingRules()``.
    random_seed
        The seed of the random number generator.
    threads
        The number of threads, which does not affect the result.

    Yields
    ------
    Streamlines
        A batch of streamlines in world coordinates, in mm.

    References
    ----------
    Beaujoin et al. 2018, Brain Structure and Function; Garyfallidis et al. 2014, Frontiers in
    Neuroinformatics.
    """
    from dipy.data import default_sphere, small_sphere
    from dipy.tracking.stopping_criterion import BinaryStoppingCriterion
    from dipy.tracking.tracker import deterministic_tracking, probabilistic_tracking

    rules = rules or TrackingRules()
    step_mm, min_length_mm = rules.step_and_min_length_mm(field.voxel_size_mm)
    step_voxels = step_mm / field.voxel_size_mm
    shortest, longest = math.ceil(min_length_mm / step_mm), int(rules.max_length_mm / step_mm)
    # Draws average out a coarse sphere's error; a maximum repeats it at every step.
    sphere = small_sphere if rules.probabilistic else default_sphere
    tracker = probabilistic_tracking if rules.probabilistic else deterministic_tracking

    occupied = np.argwhere(field.mask)
    low, high = occupied.min(axis=0), occupied.max(axis=0) + 1
    window = tuple(map(slice, low, high))
    mask, regions, seeds = (
        np.pad(voxels[window], _MARGIN_VOXELS)
        for voxels in (field.mask, field.regions, field.seeds)
    )
    weights = _direction_weights(field.orientations, mask, sphere.vertices)
    criterion = BinaryStoppingCriterion(mask)
    # DIPY seeds a streamline's generator with (2x + 3y + 5z) · seed, as a 32-bit integer. A small
    # seed would give thousands of streamlines the same draws, and 0 would take the clock.
    largest_seed = 2**31 // (10 * max(mask.shape))

    rng = np.random.default_rng(random_seed)
    batch_size = min(_SEEDS_PER_BATCH, _MOST_POINTS_PER_BATCH // longest)
    for voxels in _seed_batches(seeds, rules.seeds_per_voxel, batch_size, rng):
        with idle_cpus(threads) as cpus:
            made = tracker(
                voxels + rng.uniform(-0.499, 0.499, voxels.shape),
                criterion,
                np.eye(4),
                seed_directions=sphere.vertices[_draw_columns(weights[tuple(voxels.T)], rng)],
                sf=weights,
                sphere=sphere,
                min_len=0,
                max_len=math.ceil((longest + 3) * step_voxels),
                step_size=step_voxels,
                max_angle=rules.max_angle_degrees,
                pmf_threshold=LOWEST_ODF_SHARE**WEIGHT_POWER,
                random_seed=int(rng.integers(largest_seed // 2, largest_seed)),
                nbr_threads=cpus,
            )
            lines = Streamlines.from_list(list(made))
        kept = _between_regions(lines, regions, shortest, longest)
        points_mm = field.grid.to_world(kept.points + (low - _MARGIN_VOXELS))
        yield Streamlines(points_mm.astype(np.float32), kept.counts)

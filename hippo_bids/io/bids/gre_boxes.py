"""Reading large gradient-echo scans, of which only two boxes and an overview are kept."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from hippo_bids.core.gradient_echo import GradientEcho
from hippo_bids.core.image import Array, Image
from hippo_bids.core.notes import Note
from hippo_bids.imaging.downsample import block_mean
from hippo_bids.imaging.phase import PhaseScale, find_echo_scales
from hippo_bids.io.bids.gre_complex import ComputedPart, read_part
from hippo_bids.io.bids.gre_series import TimePoint
from hippo_bids.io.bids.visit import Scan

Window = tuple[slice, ...]
_OVERVIEW_MM = 1.5
_SAMPLED_VOXELS = 2_000_000


def read_overview(point: TimePoint) -> Image:
    """The whole short echo at about 1.5 mm, for registration."""
    grid = point.grid
    factors = np.maximum(1, (_OVERVIEW_MM / grid.voxel_size_mm + 0.01).astype(int))
    factors = np.minimum(factors, np.maximum(1, np.array(grid.shape) // 16))
    slabs = [
        block_mean(slab, np.array([*factors[:2], 1]))
        for slab in read_part(point.first, point.echoes[0].volume)
    ]
    stacked = slabs[0].with_data(np.concatenate([slab.data for slab in slabs], axis=2))
    return block_mean(stacked, np.array([1, 1, factors[2]])).canonical()


def _read_windows(
    scan: Scan, volume: int, windows: Mapping[str, Window], notes: list[Note]
) -> tuple[dict[str, Array], Array]:
    """The windows, and a subsampled copy of the image from which to infer the phase scale."""
    step = math.ceil(math.sqrt(math.prod(scan.grid.shape) / _SAMPLED_VOXELS))
    pieces: dict[str, list[Array]] = {hemi: [] for hemi in windows}
    thinned, start = [], 0
    for slab in read_part(scan, volume, notes):
        for hemi, (x, y, z) in windows.items():
            inside = slice(max(z.start - start, 0), max(z.stop - start, 0))
            pieces[hemi].append(slab.data[x, y, inside].copy())
        thinned.append(slab.data[::step, ::step].copy())
        start += slab.data.shape[2]
    boxes = {hemi: np.concatenate(parts, axis=2) for hemi, parts in pieces.items()}
    return boxes, np.concatenate(thinned, axis=2)


def read_boxes(
    point: TimePoint, windows: Mapping[str, Window], notes: list[Note]
) -> dict[str, GradientEcho]:
    """Each side's box in RAS order, the phase in radians and NaN for an echo that has none."""
    magnitudes = [_read_windows(e.magnitude, e.volume, windows, notes)[0] for e in point.echoes]
    stored = {e: _read_windows(e.phase, e.volume, windows, notes) for e in point.echoes if e.phase}
    scales = dict.fromkeys(stored, PhaseScale())
    if coded := {e: e.phase for e in stored if e.phase and not isinstance(e.phase, ComputedPart)}:
        source, samples = next(iter(coded.values())), [stored[echo][1] for echo in coded]
        found = find_echo_scales(samples, source.path, source.sidecar.get("Units"))
        scales |= dict(zip(coded, found, strict=True))
        for scale in (scale for scale in found if not scale.is_radians):
            low, high = scale.zero - scale.turn / 2, scale.zero + scale.turn / 2
            text = f"In the phase of {point.name}, {low:.4g} to {high:.4g} was rescaled to −π to π."
            notes.append(Note("assumed", text))

    boxes = {}
    for hemi, window in windows.items():
        affine = point.grid.affine_from(np.array([axis.start for axis in window]))
        magnitude = Image(np.stack([echo[hemi] for echo in magnitudes], -1), affine).canonical()
        phase_rad = None
        if stored:
            missing = np.full_like(magnitudes[0][hemi], np.nan)
            echoes = [
                scales[e].to_radians(stored[e][0][hemi]) if e.phase else missing
                for e in point.echoes
            ]
            phase_rad = Image(np.stack(echoes, -1), affine).canonical().data
        boxes[hemi] = GradientEcho(
            np.ascontiguousarray(magnitude.data),
            magnitude.affine,
            None if phase_rad is None else np.ascontiguousarray(phase_rad),
            point.echo_times_s,
            point.field_strength_t,
            point.has_contrast,
        )
    return boxes

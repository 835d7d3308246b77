"""Correcting scanner artefacts in the phase, and flagging phase that cannot be used."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hippo_bids.core.gradient_echo import GradientEcho
from hippo_bids.core.image import Array
from hippo_bids.core.notes import Note
from hippo_bids.core.text import listing
from hippo_bids.imaging.dipole import PROTON_MHZ_PER_T
from hippo_bids.imaging.filters import robust_sd
from hippo_bids.imaging.phase import wrap
from hippo_bids.vessels.echo_line import EchoLine, fit_echo_line, mean_step_rad, ramp_rad
from hippo_bids.vessels.filters import tissue_mask

_AXES = ("left–right", "posterior–anterior", "inferior–superior")
# Gentler ramps do not change the susceptibility map. A receive coil gives all echoes the same one.
_STEEP_RAD_PER_MM = 0.008
_STEEP_SHARED_RAD_PER_MM = 0.05
_MISFIT_SHARE = 0.15
_MISFIT_RANGE_RAD = (0.04, 0.3)
# Second differences of the field are taken between neighbours, and between voxels this far apart.
_WIDE_STEP_MM = 2.0
_ROUGH_PPM_PER_MM = 0.02
_LEAST_ROUGH_RAD = 0.25
# Assumed if the sidecars give no values. They make the check on roughness lenient.
_HIGH_FIELD_T, _LONG_ECHO_S = 7.0, 0.03
_SAMPLE_MM = 0.7
_ROUGHNESS_VOXELS = 300_000
_FEWEST_VOXELS = 100


def _axis_name(scan: GradientEcho, axis: int) -> str:
    return _AXES[int(np.abs(scan.affine[:3, axis]).argmax())]


def _subtract_phase(scan: GradientEcho, echo: int, extra_rad: Array) -> GradientEcho:
    assert scan.phase_rad is not None
    phase_rad = scan.phase_rad.copy()
    phase_rad[..., echo] = wrap(phase_rad[..., echo] - extra_rad)
    return replace(scan, phase_rad=phase_rad)


def _subsample(scan: GradientEcho) -> GradientEcho:
    """Subsample a high-resolution scan for the checks. Odd strides preserve an alternation."""
    assert scan.phase_rad is not None
    strides = 2 * (_SAMPLE_MM / 2 / scan.grid.voxel_size_mm).astype(int) + 1
    kept = tuple(slice(None, None, stride) for stride in strides)
    affine = scan.affine @ np.diag([*strides, 1])
    return replace(
        scan, magnitude=scan.magnitude[kept], affine=affine, phase_rad=scan.phase_rad[kept]
    )


def _without_alternation(
    scan: GradientEcho, echoes: Sequence[int], tissue: Array
) -> tuple[GradientEcho, list[str]]:
    """Subtract π from every second plane along each axis whose mean phase step exceeds π/2.

    Each later echo is tested relative to the preceding one, which removes most of the true field.
    """
    axes: list[str] = []
    earlier = tissue
    for echo in echoes:
        relative = _subsample(scan).signal(echo) * np.conj(earlier)
        for axis, index in enumerate(np.indices(scan.grid.shape, np.float32, sparse=True)):
            if abs(mean_step_rad(relative, axis)) > np.pi / 2:
                scan = _subtract_phase(scan, echo, np.pi * (index % 2))
                axes.append(_axis_name(scan, axis))
        earlier = _subsample(scan).signal(echo) * tissue
    return scan, list(dict.fromkeys(axes))


def _readout_ramps(line: EchoLine, times_s: Array, polarities: Array) -> tuple[Array, Array]:
    """The ramp (3,) common to all echoes and the ramp (echo, 3) of each, excluding the field's."""
    ramps = line.ramps_rad_per_mm
    if len(times_s) > 2:
        alternation = polarities - polarities[0]
        design = np.column_stack([np.ones(len(times_s)), times_s, alternation])
        first, field, change = np.linalg.lstsq(design, ramps, rcond=None)[0]
        shared = first - polarities[0] * change
        return shared, ramps - shared - np.outer(times_s, field)
    # With two echoes, a common ramp and opposite ramps fit equally well. Choose the one that leaves
    # the smaller field gradient.
    field = ramps[0] / times_s.mean()
    measured = line.field_rad_per_mm_s
    is_flatter = np.linalg.norm(measured + field) < np.linalg.norm(measured)
    if is_flatter and np.linalg.norm(ramps[0]) > _STEEP_SHARED_RAD_PER_MM:
        return np.zeros(3), ramps - np.outer(times_s, field)
    return ramps[0], np.zeros((2, 3))


def _nonlinear_echoes(line: EchoLine) -> list[int]:
    return [
        left.echo
        for left in line.residuals
        if left.misfit_rad
        > np.clip(_MISFIT_SHARE * left.predicted_rad, *_MISFIT_RANGE_RAD) + left.noise_rad / 4
    ]


def _roughness_rad(scan: GradientEcho, echo: int, tissue: Array, axis: int, lag: int) -> float:
    """The SD of the phase's second differences, less the noise estimated from the magnitude."""
    assert scan.phase_rad is not None
    step = int(np.ceil(np.sqrt(tissue.size / _ROUGHNESS_VOXELS)))
    phase, magnitude, inside = (
        np.moveaxis(values, axis, 0)[::lag, ::step, ::step]
        for values in (scan.phase_rad[..., echo], scan.magnitude[..., echo], tissue)
    )
    inside = inside & (magnitude > 0) & np.isfinite(phase)
    inside = inside[2:] & inside[1:-1] & inside[:-2]
    if np.count_nonzero(inside) < _FEWEST_VOXELS:
        return 0.0
    bends = wrap(np.diff(phase, 2, axis=0))[inside]
    noise = robust_sd(np.diff(magnitude, 2, axis=0)[inside] / magnitude[1:-1][inside])
    spread = robust_sd(np.concatenate([bends, -bends]))
    return float(np.sqrt(max(spread**2 - (2 * noise) ** 2, 0)))


def _is_rough(scan: GradientEcho, echo: int, tissue: Array, axis: int) -> bool:
    time_s = scan.echo_times_s[echo] if scan.echo_times_s else _LONG_ECHO_S
    rad_per_ppm = 2 * np.pi * PROTON_MHZ_PER_T * (scan.field_strength_t or _HIGH_FIELD_T) * time_s
    voxel_mm = scan.grid.voxel_size_mm[axis]
    return any(
        _roughness_rad(scan, echo, tissue, axis, lag)
        > max(rad_per_ppm * _ROUGH_PPM_PER_MM * max(lag * voxel_mm, 1), _LEAST_ROUGH_RAD)
        for lag in {1, max(1, round(_WIDE_STEP_MM / voxel_mm))}
    )


def _without_ramps(
    scan: GradientEcho, echoes: Array, tissue: Array, name: str
) -> tuple[GradientEcho, list[Note]]:
    """Remove linear ramps only. Their sources lie outside the box, so local ones are unaffected."""
    times_s, notes = np.array(scan.echo_times_s)[echoes], []
    line = fit_echo_line(_subsample(scan).echoes_with_phase(), times_s.tolist(), tissue)
    if wrong := _nonlinear_echoes(line):
        text = (
            f"The phase of {name} is not linear in echo time: the earlier echoes do not predict "
            f"echo {listing([str(echoes[echo] + 1) for echo in wrong])}. Check each EchoTime, and "
            "that the phase images are unfiltered, in order and from one scan."
        )
        return scan, [Note("flag", text, code="phase-nonlinear")]
    shared, own = _readout_ramps(line, times_s, (-1.0) ** echoes)
    removed = np.zeros_like(own)
    for ramps, limit, kind in (
        (own, _STEEP_RAD_PER_MM, "differed between echoes, as after a bipolar readout"),
        (shared[None], _STEEP_SHARED_RAD_PER_MM, "were common to all echoes"),
    ):
        if (steepest := np.linalg.norm(ramps, axis=1).max()) > limit:
            removed += ramps
            text = f"Phase ramps of {steepest:.2g} rad/mm were removed from {name}. They"
            notes.append(Note("assumed", f"{text} {kind}.", code="phase-ramps"))
    for echo, slope in zip(echoes, removed, strict=True):
        if slope.any():
            scan = _subtract_phase(
                scan, echo, ramp_rad(slope, scan.grid.shape, scan.grid.voxel_size_mm)
            )
    return scan, notes


def repair_phase(scan: GradientEcho, name: str = "the scan") -> tuple[GradientEcho, list[Note]]:
    """Remove π jumps between slices and linear readout ramps from the phase of a scan.

    Parameters
    ----------
    scan
        One gradient-echo scan. Ramps are removed only if it has two or more echo times.
    name
        What to call the scan in the notes.

    Returns
    -------
    scan : GradientEcho
        The corrected scan, or the input itself if it had neither artefact.
    notes : list[Note]
        What was corrected. A note of level ``flag`` means that the phase is unusable, because it is
        not linear in echo time or not spatially smooth.
    """
    if scan.phase_rad is None:
        return scan, []
    sample = _subsample(scan)
    tissue = tissue_mask(sample.short_echo.data, sample.grid.voxel_size_mm)
    echoes = np.flatnonzero(np.isfinite(scan.phase_rad).any(axis=(0, 1, 2)))
    repaired, alternating = _without_alternation(scan, echoes.tolist(), tissue)
    sample = _subsample(repaired)
    rough = [a for a in range(3) if any(_is_rough(sample, e, tissue, a) for e in echoes.tolist())]
    if axes := [_axis_name(scan, axis) for axis in rough]:
        text = (
            f"The phase of {name} varies far more between voxels ({listing(axes)}) than tissue "
            "and noise can explain. Export the phase of a 3D scan, with the coils combined for "
            "phase imaging, or leave the phase out with --bids-filter-file."
        )
        return scan, [Note("flag", text, code="phase-rough")]
    notes = []
    if alternating:
        text = (
            f"The phase of {name} jumped by π between neighbouring planes "
            f"({listing(alternating)}), as in the reconstructions of some GE scanners. This was "
            "corrected."
        )
        notes.append(Note("assumed", text, code="phase-alternating"))
    if len(echoes) > 1 and scan.echo_times_s:
        repaired, more = _without_ramps(repaired, echoes, tissue, name)
        notes += more
    return repaired, notes

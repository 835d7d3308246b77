"""The voxels of a visit's scans."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hippo_bids.core.dwi import DwiSeries, MeasuredField
from hippo_bids.core.errors import InputError
from hippo_bids.core.gradients import GradientTable
from hippo_bids.core.image import Image
from hippo_bids.core.notes import Note
from hippo_bids.core.scratch import VolumeStack, read_floats
from hippo_bids.imaging.phase import find_phase_scale, wrap
from hippo_bids.io.bids.fieldmaps import FieldMap
from hippo_bids.io.bids.gre_complex import ComputedPart, read_part
from hippo_bids.io.bids.readout import polarity_label, read_readout
from hippo_bids.io.bids.sidecars import seconds
from hippo_bids.io.bids.visit import DiffusionScan, Scan
from hippo_bids.io.formats.images import read_image


def read_dwi(
    scan: DiffusionScan,
    notes: list[Note] | None = None,
    threads: int = 1,
    compact: bool = False,
    read_again: bool = False,
) -> Image:
    """The kept volumes, always 4D: one for each row of ``scan.gradients``."""
    return read_image(scan.path, notes, scan.kept_volumes, threads, compact, read_again=read_again)


def read_dwi_phase(scan: DiffusionScan, threads: int = 1) -> Image | None:
    """The phase in radians, for the volumes of :func:`read_dwi`."""
    if scan.phase is None:
        return None
    image = read_image(scan.phase.path, None, scan.kept_volumes, threads, compact=True)
    sample = [read_floats(image.data[..., index]) for index in (0, -1)]
    scale = find_phase_scale(sample, scan.phase.path, scan.phase.sidecar.get("Units"))
    radians = VolumeStack(image.data.shape, np.float32)
    for index in range(image.data.shape[3]):
        radians.put(index, scale.to_radians(read_floats(image.data[..., index], order="K")))
    return image.with_data(radians.finish())


def read_reference(scan: Scan, notes: list[Note] | None = None) -> Image:
    """One 3D image of any scan: the first volume, or of a diffusion series the least weighted."""
    if isinstance(scan, ComputedPart):
        slabs = [slab.data for slab in read_part(scan, 0, notes)]
        return Image(np.concatenate(slabs, axis=2), scan.grid.affine)
    index = (
        scan.kept_volumes[scan.gradients.bvals.argmin()] if isinstance(scan, DiffusionScan) else 0
    )
    image = read_image(scan.path, notes, [index])
    return image.with_data(image.data[..., 0])


def read_series(
    scan: Scan, notes: list[Note], threads: int = 1, read_again: bool = False
) -> DwiSeries:
    """An echo-planar scan with its readout. Without a .bval, its b-values are NaN."""
    if isinstance(scan, DiffusionScan):
        image, gradients = read_dwi(scan, notes, threads, True, read_again), scan.gradients
    else:
        image = read_image(scan.path, notes, range(scan.volume_count))
        times_s = seconds(scan.sidecar, "EchoTime", scan.path, scan.volume_count, [])
        unknown = np.full(scan.volume_count, np.nan)
        gradients = GradientTable.create(
            unknown,
            np.zeros((len(unknown), 3)),
            echo_time_s=unknown if times_s is None else times_s,
        )
    readout = read_readout(scan, [])
    geometry = (readout.phase_axis, readout.phase_sign, readout.time_s, readout.slice_axis)
    reconstruction = (readout.slice_times_s, readout.partial_fourier, readout.interpolation_factor)
    return DwiSeries(image, gradients, *geometry, scan.path.name, *reconstruction)


def read_acquisition(
    scans: Sequence[DiffusionScan], notes: list[Note], threads: int = 1
) -> list[DwiSeries]:
    """The series of one acquisition, which the correction of the boxes will read again."""
    series, labels = [], list(dict.fromkeys(map(polarity_label, scans)))
    for scan in scans:
        one = read_series(scan, notes, threads, read_again=True)
        if not one.image.data[..., one.gradients.bvals.argmin()].max() > 0:
            cause = "its volume with the lowest b-value holds no signal"
            raise InputError(scan.path, cause, "Convert it again from the scanner's files")
        # With only the axis known, the sign merely keeps different polarities apart.
        sign = one.phase_sign or (-1) ** labels.index(polarity_label(scan))
        series.append(replace(one, phase_sign=sign))
    return series


def read_measured_field(field_map: FieldMap, notes: list[Note]) -> MeasuredField:
    images = [read_reference(scan, notes).canonical() for scan in field_map.scans]
    magnitude = read_reference(field_map.magnitude, notes) if field_map.magnitude else None
    if field_map.kind == "fieldmap":
        hz = images[0].with_data(images[0].data * field_map.scale)
        return MeasuredField(hz, magnitude, name=field_map.name)
    scan = field_map.scans[0]
    scale = find_phase_scale([i.data for i in images], scan.path, scan.sidecar.get("Units"))
    phases = [scale.to_radians(image.data) for image in images]
    difference = phases[0] if len(phases) == 1 else wrap(phases[1] - phases[0])
    return MeasuredField(
        images[0].with_data(difference), magnitude, field_map.scale, field_map.name
    )

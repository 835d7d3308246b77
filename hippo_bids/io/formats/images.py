"""The voxels of NIfTI and MGH images."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from isal import igzip

from hippo_bids.core.errors import InputError
from hippo_bids.core.image import Array, Grid, Image
from hippo_bids.core.notes import Note
from hippo_bids.core.scratch import VolumeStack, take_stack
from hippo_bids.core.threads import ordered_map
from hippo_bids.io.formats.atomic import atomic_path
from hippo_bids.io.formats.headers import CHUNK_BYTES, load_header, naming_damage, open_image

_SLAB_VOXELS = 2**23
_SCALED_SLICES = 4


def _is_scaled(stored: Any) -> bool:
    return bool(stored.slope != 1 or stored.inter != 0)


def _scaled(block: Array, stored: Any) -> Array:
    return block * float(stored.slope) + float(stored.inter) if _is_scaled(stored) else block


def _blocks(path: Path, stored: Any, spans: Sequence[range]) -> Iterator[Array]:
    """Runs of unscaled slices, counted through all volumes, one run at a time."""
    plane = stored.shape[:2]
    slice_bytes = math.prod(map(int, plane)) * stored.dtype.itemsize
    with naming_damage(path), open_image(path) as stream:
        for span in spans:
            stream.seek(stored.offset + span.start * slice_bytes)
            content = stream.read(len(span) * slice_bytes)
            if len(content) < len(span) * slice_bytes:
                raise EOFError("voxels are missing")
            yield np.frombuffer(content, stored.dtype).reshape((*plane, -1), order="F")
        # gzip compares its checksum only at the end, too far away for one volume of a series.
        is_series = sum(map(len, spans)) > stored.shape[2]
        while stream.read(CHUNK_BYTES) and is_series:
            pass


def _slices_of(volume: int, grid: Grid) -> range:
    return range(int(volume) * grid.shape[2], (int(volume) + 1) * grid.shape[2])


def _fill_non_finite(volume: Array) -> int:
    """Give an isolated NaN or Inf its neighbours' median, and zero the rest. Returns the count."""
    if np.isfinite([volume.min(), volume.max()]).all():
        return 0
    gaps = ~np.isfinite(volume)
    volume[gaps] = 0
    padded = np.pad(volume, 1)
    neighbours = [
        np.roll(padded, step, axis)[1:-1, 1:-1, 1:-1][gaps] for axis in range(3) for step in (-1, 1)
    ]
    values = np.array(neighbours)
    lone = np.count_nonzero(values, axis=0) >= 5
    filled = np.zeros(values.shape[1], volume.dtype)
    filled[lone] = np.median(values[:, lone], axis=0)
    volume[gaps] = filled
    return len(filled)


def _store(block: Array, stored: Any, target: Array, keep_gaps: bool = False) -> int:
    """Copy into the image. Returns the number of values that were not finite."""
    with np.errstate(over="ignore"):
        # Scaling is in double precision, so it takes a few slices at a time.
        for start in range(0, block.shape[2], _SCALED_SLICES):
            piece = np.s_[..., start : start + _SCALED_SLICES]
            target[piece] = _scaled(block[piece], stored)
    may_have_gaps = block.dtype.kind == "f" or _is_scaled(stored)
    return _fill_non_finite(target) if may_have_gaps and not keep_gaps else 0


def _note_gaps(path: Path, count: int, notes: list[Note] | None) -> None:
    if count and notes is not None:
        text = (
            f"{path.name} has {count:,} values that are not finite: isolated ones were given "
            "their neighbours' median, and the others were set to zero."
        )
        notes.append(Note("assumed", text))


def _stack_name(path: Path, volumes: Sequence[int], keep_gaps: bool) -> str:
    status = path.stat()
    key = (path, status.st_size, status.st_mtime_ns, list(map(int, volumes)), keep_gaps)
    return hashlib.sha256(ascii(key).encode()).hexdigest()[:16]


def read_image(
    path: Path,
    notes: list[Note] | None = None,
    volumes: Sequence[int] | Array | None = None,
    threads: int = 1,
    compact: bool = False,
    keep_gaps: bool = False,
    read_again: bool = False,
) -> Image:
    """Finite float32 voxels in the stored orientation: 3D if the file has one volume, else 4D.

    With ``volumes``, only those are read and the result is 4D. A repair is added to ``notes``.
    With ``keep_gaps``, values that are not finite are kept. ``compact`` saves memory: unscaled
    16-bit integers stay as they are, and a large series may come as a read-only scratch file.
    With ``read_again``, that file is left for the next step, which then need not unpack it.
    """
    stored, grid, volume_count = load_header(path, [])
    wanted = list(range(volume_count) if volumes is None else volumes)
    blocks = enumerate(_blocks(path, stored, [_slices_of(i, grid) for i in wanted]))
    is_kept = compact and stored.dtype in (np.int16, np.uint16) and not _is_scaled(stored)
    dtype = stored.dtype if is_kept else np.float32
    shape, name = (*grid.shape, len(wanted)), _stack_name(path, wanted, keep_gaps)
    # Repairs are counted only while unpacking.
    if compact and notes is None and (data := take_stack(name, shape, dtype)) is not None:
        return Image(data, grid.affine)
    stack = VolumeStack(shape, dtype, compact, name if read_again else "")

    def store(item: tuple[int, Array]) -> int:
        index, block = item
        volume = block if is_kept else stack.room_for(index)
        gap_count = 0 if is_kept else _store(block, stored, volume, keep_gaps)
        stack.put(index, volume)
        return gap_count

    # One volume is converted while the next is decompressed.
    _note_gaps(path, sum(ordered_map(store, blocks, min(threads, 2))), notes)
    data = stack.finish()
    return Image(data[..., 0] if volumes is None and volume_count == 1 else data, grid.affine)


def read_slabs(
    path: Path, volume: int = 0, notes: list[Note] | None = None, most_voxels: int = 0
) -> Iterator[Image]:
    """One volume in consecutive pieces along its third stored axis, for images too big to hold."""
    stored, grid, _ = load_header(path, [])
    slices = _slices_of(volume, grid)
    step = max(2, (most_voxels or _SLAB_VOXELS) // math.prod(grid.shape[:2]))
    spans = [slices[start : start + step] for start in range(0, len(slices), step)]
    gap_count = 0
    for index, block in enumerate(_blocks(path, stored, spans)):
        data = np.empty(block.shape, np.float32, order="F")
        gap_count += _store(block, stored, data)
        yield Image(data, grid.affine_from(np.array([0, 0, index * step])))
    _note_gaps(path, gap_count, notes)


def read_label_image(path: Path) -> Image:
    """A 3D image of whole numbers as int32. NaN is background."""
    stored, grid, volume_count = load_header(path, [])
    if volume_count > 1:
        raise InputError(path, f"it has {volume_count} volumes", "Give one 3D image of labels")
    (volume,) = (_scaled(b, stored) for b in _blocks(path, stored, [_slices_of(0, grid)]))
    labelled = (volume != 0) & ~np.isnan(volume)
    values = volume[labelled].astype(float)
    whole = np.rint(values)
    # A scale factor, which some tools always write, leaves whole numbers off by up to a step.
    tolerance = min(0.1, max(1e-3, abs(stored.slope) if stored.slope != 1 else 0))
    if not ((whole >= 0) & (whole < 2**31)).all() or (np.abs(values - whole) > tolerance).any():
        raise InputError(
            path,
            "its values are not all whole numbers of 0 or more, so they are not labels",
            "Resample labels by nearest neighbour, and threshold probabilities",
        )
    data = np.zeros(grid.shape, np.int32, order="F")
    data[labelled] = whole
    return Image(data, grid.affine)


def write_nifti(path: Path, image: Image, dtype: type | None = None) -> None:
    """Write with qform and sform set. An integer ``dtype`` stores float data with a scale."""
    data = image.data
    if data.dtype == bool:
        data = data.astype(np.uint8)
    elif data.dtype.itemsize == 8:
        data = data.astype(np.float32 if data.dtype.kind == "f" else np.int32)
    nifti = nib.Nifti1Image(data, image.affine, dtype=dtype or data.dtype)
    nifti.set_qform(image.affine, code="scanner")
    nifti.set_sform(image.affine, code="scanner")
    nifti.header.set_xyzt_units("mm", "sec")
    with atomic_path(path) as partial, partial.open("wb") as stream:
        if path.suffix != ".gz":
            nifti.to_stream(stream)
            return
        # Without a name or a date, the same image gives the same bytes.
        with igzip.IGzipFile("", "wb", fileobj=stream, mtime=0) as compressed:
            nifti.to_stream(compressed)

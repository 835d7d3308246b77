"""NIfTI and MGH images: headers checked before any voxel is read."""

from __future__ import annotations

import gzip
import math
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from isal import igzip, isal_zlib
from nibabel.arrayproxy import ArrayProxy
from nibabel.filebasedimages import ImageFileError
from nibabel.freesurfer.mghformat import MGHError, MGHHeader
from nibabel.spatialimages import HeaderDataError

from hippo_bids.core.errors import InputError
from hippo_bids.core.image import Array, Grid, Image
from hippo_bids.core.notes import Note
from hippo_bids.core.threads import ordered_map
from hippo_bids.io.limits import MAX_VALUES, MAX_VOLUMES, MAX_VOXELS
from hippo_bids.io.text import checked_size
from hippo_bids.io.visit import DiffusionScan, Scan

_AGAIN = "Copy it again, or convert it again from the scanner's files"
_MM_PER_UNIT = {1: 1000.0, 3: 0.001}
_PLAUSIBLE_VOXEL_MM = (0.005, 50.0)
_FORMS_AGREE_MM = 0.1
_CHUNK_BYTES = 2**22
_SLAB_VOXELS = 2**23


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    """Turn the many ways in which a damaged file fails into one message."""
    try:
        yield
    except (EOFError, zlib.error, isal_zlib.error, gzip.BadGzipFile) as error:
        raise InputError(path, f"the file is cut short or damaged ({error})", _AGAIN) from error
    except (
        ImageFileError,
        HeaderDataError,
        MGHError,
        OSError,
        ValueError,
        OverflowError,
        KeyError,
        TypeError,
    ) as error:
        cause = f"it is damaged, or not the kind of image that its name says ({error})"
        raise InputError(path, cause.replace(str(path), path.name), _AGAIN) from error


def _is_compressed(path: Path) -> bool:
    return path.suffix in (".gz", ".mgz")


def _open(path: Path) -> Any:
    return igzip.open(path) if _is_compressed(path) else path.open("rb")


def _check_shape(path: Path, shape: tuple[int, ...]) -> None:
    size = " × ".join(map(str, shape))
    if len(shape) < 3 or min(shape) < 1 or sum(length > 1 for length in shape[3:]) > 1:
        raise InputError(path, f"its shape is {size}", "Give a 3D image or a 4D series")
    for count, limit, what in [
        (math.prod(shape[:3]), MAX_VOXELS, "voxels a volume"),
        (math.prod(shape[3:]), MAX_VOLUMES, "volumes"),
        (math.prod(shape), MAX_VALUES, "values"),
    ]:
        if count > limit:
            cause = f"its header claims {size}, above the limit of {limit:,} {what}"
            raise InputError(path, cause, "Crop or split it; if the header is damaged, replace it")


def _check_length(path: Path, needed_bytes: int) -> None:
    """Refuse a file that holds less than its header claims."""
    length = path.stat().st_size
    if _is_compressed(path):
        with path.open("rb") as stream:
            stream.seek(-4, 2)
            # A gzip file ends with its length modulo 2³², which a cut leaves at random.
            surplus = (int.from_bytes(stream.read(), "little") - needed_bytes) % 2**32
        if surplus < 2**16 and needed_bytes < 1100 * length:  # deflate's best ratio is 1032
            return
        with _open(path) as stream:
            length = sum(map(len, iter(lambda: stream.read(_CHUNK_BYTES), b"")))
    if length < needed_bytes:
        cause = f"the file is cut short: it has {length:,} of {needed_bytes:,} bytes"
        raise InputError(path, cause, _AGAIN)


def _is_usable(affine: Array | None) -> bool:
    if affine is None or not np.isfinite(affine).all():
        return False
    axes = affine[:3, :3]
    return bool(abs(np.linalg.det(axes)) > 0.01 * np.linalg.norm(axes, axis=0).prod())


def _nifti_affine(path: Path, header: Any, shape: tuple[int, ...], notes: list[Note]) -> Array:
    sform = header.get_sform(coded=True)[0]
    try:
        qform = header.get_qform(coded=True)[0]
    except (ValueError, HeaderDataError):
        qform = None
    forms = [form for form in (sform, qform) if _is_usable(form)]
    if not forms:
        raise InputError(
            path,
            "neither its sform nor its qform is set, so left cannot be told from right",
            "Convert it again from the scanner's files, or set its sform",
        )
    if forms[0] is not sform:
        notes.append(Note("assumed", f"{path.name} has no usable sform: its qform was used."))
    elif not Grid(shape, sform).matches(Grid(shape, forms[-1]), _FORMS_AGREE_MM):
        text = f"The qform and sform of {path.name} disagree: the sform was used."
        if np.linalg.det(sform) * np.linalg.det(qform) < 0:
            notes.append(Note("warning", f"{text} They are mirror images: check left and right."))
        else:
            notes.append(Note("assumed", text))
    affine = np.array(forms[0], dtype=float)
    if scale := _MM_PER_UNIT.get(int(header["xyzt_units"]) % 8):
        low, high = _PLAUSIBLE_VOXEL_MM
        if low < Grid(shape, affine).voxel_size_mm.min() * scale < high:
            affine[:3] *= scale
            text = f"The coordinates of {path.name} were converted to millimetres."
        else:
            text = f"The unit in the header of {path.name} is implausible: millimetres were taken."
        notes.append(Note("assumed", text))
    return affine


def _load_mgh(path: Path) -> nib.MGHImage:
    """Recent FreeSurfer keeps an intent above the version's lowest byte, which nibabel refuses."""
    with _open(path) as stream:
        header = MGHHeader.from_fileobj(stream, check=False)
    header["version"] &= 0xFF
    header.check_fix()
    return nib.MGHImage(ArrayProxy(str(path), header), header.get_affine(), header)


def _load(path: Path, notes: list[Note]) -> tuple[Any, Grid, int]:
    """nibabel's description of the stored array, the grid and the number of volumes."""
    checked_size(path)
    with _naming(path):
        image: Any = _load_mgh(path) if path.suffix == ".mgz" else nib.load(path)
        if not isinstance(image, nib.Nifti1Image | nib.MGHImage):
            raise InputError(path, "it is not a NIfTI or MGH volume", _AGAIN)
        stored: Any = image.dataobj
        shape = tuple(int(length) for length in stored.shape)
        _check_shape(path, shape)
        if stored.dtype.kind not in "iuf":
            cause = "its voxels are complex numbers or colours"
            raise InputError(path, cause, "Save real values, magnitude and phase as two files")
        _check_length(path, stored.offset + math.prod(shape) * stored.dtype.itemsize)
        if isinstance(image, nib.Nifti1Image):
            affine = _nifti_affine(path, image.header, shape[:3], notes)
        elif not _is_usable(affine := np.array(image.affine, dtype=float)):
            raise InputError(path, "its header gives no position in space", _AGAIN)
    return stored, Grid(shape[:3], affine), math.prod(shape[3:])


def read_header(path: Path, notes: list[Note] | None = None) -> tuple[Grid, int]:
    """The grid and the number of volumes. What had to be assumed is added to ``notes``."""
    return _load(path, [] if notes is None else notes)[1:]


def _is_scaled(stored: Any) -> bool:
    return bool(stored.slope != 1 or stored.inter != 0)


def _blocks(path: Path, stored: Any, spans: Sequence[range]) -> Iterator[Array]:
    """Runs of slices, counted through all volumes, one at a time so that nothing is held twice."""
    plane = stored.shape[:2]
    slice_bytes = math.prod(map(int, plane)) * stored.dtype.itemsize
    is_scaled = _is_scaled(stored)
    with _naming(path), _open(path) as stream:
        for span in spans:
            stream.seek(stored.offset + span.start * slice_bytes)
            content = stream.read(len(span) * slice_bytes)
            if len(content) < len(span) * slice_bytes:
                raise EOFError("voxels are missing")
            block = np.frombuffer(content, stored.dtype).reshape((*plane, -1), order="F")
            yield block * float(stored.slope) + float(stored.inter) if is_scaled else block
        # gzip compares its checksum only at the end, too far away for one volume of a series.
        is_series = sum(map(len, spans)) > stored.shape[2]
        while stream.read(_CHUNK_BYTES) and is_series:
            pass


def _slices_of(volume: int, grid: Grid) -> range:
    return range(int(volume) * grid.shape[2], (int(volume) + 1) * grid.shape[2])


def _mend_gaps(volume: Array) -> int:
    """Give a lone NaN or infinity its neighbours' median, and zero the rest. Returns the count."""
    gaps = ~np.isfinite(volume)
    if not gaps.any():
        return 0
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


def _store(block: Array, target: Array) -> int:
    """Copy into the image. Returns the number of values that had to be mended."""
    with np.errstate(over="ignore"):
        target[...] = block
    return _mend_gaps(target) if block.dtype.kind == "f" else 0


def _note_gaps(path: Path, count: int, notes: list[Note] | None) -> None:
    if count and notes is not None:
        text = (
            f"{path.name} has {count:,} values that are not finite: lone ones were given "
            "their neighbours' median, the others count as background."
        )
        notes.append(Note("assumed", text))


def read_image(
    path: Path,
    notes: list[Note] | None = None,
    volumes: Sequence[int] | Array | None = None,
    threads: int = 1,
    compact: bool = False,
) -> Image:
    """Finite float32 voxels in the stored orientation: 3D if the file has one volume, else 4D.

    With ``volumes``, only those are read and the result is 4D. A repair is added to ``notes``.
    With ``compact``, unscaled 16-bit integers stay as they are, in half the memory.
    """
    stored, grid, volume_count = _load(path, [])
    wanted = list(range(volume_count) if volumes is None else volumes)
    is_kept = compact and stored.dtype in (np.int16, np.uint16) and not _is_scaled(stored)
    data = np.empty((*grid.shape, len(wanted)), stored.dtype if is_kept else np.float32, order="F")
    blocks = enumerate(_blocks(path, stored, [_slices_of(i, grid) for i in wanted]))
    # One volume is converted while the next is decompressed.
    gaps = ordered_map(lambda item: _store(item[1], data[..., item[0]]), blocks, min(threads, 2))
    _note_gaps(path, sum(gaps), notes)
    return Image(data[..., 0] if volumes is None and volume_count == 1 else data, grid.affine)


def read_slabs(path: Path, volume: int = 0, notes: list[Note] | None = None) -> Iterator[Image]:
    """One volume in consecutive pieces along its third stored axis, for images too big to hold."""
    stored, grid, _ = _load(path, [])
    slices, step = _slices_of(volume, grid), max(2, _SLAB_VOXELS // math.prod(grid.shape[:2]))
    spans = [slices[start : start + step] for start in range(0, len(slices), step)]
    gap_count = 0
    for index, block in enumerate(_blocks(path, stored, spans)):
        data = np.empty(block.shape, np.float32, order="F")
        gap_count += _store(block, data)
        yield Image(data, grid.affine_from(np.array([0, 0, index * step])))
    _note_gaps(path, gap_count, notes)


def read_dwi(
    scan: DiffusionScan, notes: list[Note] | None = None, threads: int = 1, compact: bool = False
) -> Image:
    """The kept volumes, always 4D: one for each row of ``scan.gradients``."""
    return read_image(scan.path, notes, scan.kept_volumes, threads, compact)


def read_reference(scan: Scan, notes: list[Note] | None = None) -> Image:
    """One 3D image of any scan: the first volume, or of a diffusion series the least weighted."""
    index = (
        scan.kept_volumes[scan.gradients.bvals.argmin()] if isinstance(scan, DiffusionScan) else 0
    )
    image = read_image(scan.path, notes, [index])
    return image.with_data(image.data[..., 0])


def read_label_image(path: Path) -> Image:
    """A 3D image of whole numbers as int32. NaN is background."""
    stored, grid, volume_count = _load(path, [])
    if volume_count > 1:
        raise InputError(path, f"it has {volume_count} volumes", "Give one 3D image of labels")
    (volume,) = _blocks(path, stored, [_slices_of(0, grid)])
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

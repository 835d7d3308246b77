"""The headers of NIfTI and MGH images, checked before any voxel is read."""

from __future__ import annotations

import gzip
import math
import zlib
from collections.abc import Iterator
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
from hippo_bids.core.image import Array, Grid
from hippo_bids.core.notes import Note
from hippo_bids.io.formats.limits import MAX_VALUES, MAX_VOLUMES, MAX_VOXELS
from hippo_bids.io.formats.text import checked_size

_AGAIN = "Copy it again, or convert it again from the scanner's files"
_MM_PER_UNIT = {1: 1000.0, 3: 0.001}
_PLAUSIBLE_VOXEL_MM = (0.005, 50.0)
_FORMS_AGREE_MM = 0.1
_SIZES_AGREE = 0.01
CHUNK_BYTES = 2**22
_BAD_COMPRESSION: Any = (EOFError, zlib.error, isal_zlib.error, gzip.BadGzipFile)


@contextmanager
def naming_damage(path: Path) -> Iterator[None]:
    """Turn the many ways in which a damaged file fails into one message."""
    try:
        yield
    except _BAD_COMPRESSION as error:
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


def open_image(path: Path) -> Any:
    return igzip.open(path) if _is_compressed(path) else path.open("rb")


def _check_shape(path: Path, shape: tuple[int, ...]) -> None:
    size = " × ".join(map(str, shape))
    if len(shape) < 3 or min(shape) < 1 or sum(length > 1 for length in shape[3:]) > 1:
        raise InputError(path, f"its shape is {size}", "Give a 3D image or a 4D series")
    for count, limit, what in [
        (math.prod(shape[:3]), MAX_VOXELS, "voxels per volume"),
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
        with open_image(path) as stream:
            length = sum(map(len, iter(lambda: stream.read(CHUNK_BYTES), b"")))
    if length < needed_bytes:
        cause = f"the file is cut short: it has {length:,} of {needed_bytes:,} bytes"
        raise InputError(path, cause, _AGAIN)


def _is_usable(affine: Array | None) -> bool:
    if affine is None or not np.isfinite(affine).all():
        return False
    axes = affine[:3, :3]
    return bool(abs(np.linalg.det(axes)) > 0.01 * np.linalg.norm(axes, axis=0).prod())


def _sized_sform(
    path: Path, sform: Array, qform: Array | None, pixdim: Array, notes: list[Note]
) -> Array:
    """The sform, with the header's voxel sizes if it has only their directions."""
    sizes = np.linalg.norm(sform[:3, :3], axis=0)
    is_placed = qform is not None and not np.allclose(np.abs(qform), np.eye(4))
    is_unset = not (pixdim > 0).all() or (np.allclose(pixdim, 1) and not is_placed)
    if is_unset or np.allclose(sizes, pixdim, rtol=_SIZES_AGREE, atol=0):
        return sform
    own, other = (" × ".join(f"{size:.3g}" for size in values) for values in (sizes, pixdim))
    text = f"The sform of {path.name} has voxels of {own} and its pixdim of {other}"
    if not np.allclose(sizes, 1, atol=1e-4):
        notes.append(Note("warning", f"{text}: the sform was used.", code="voxel-size-conflict"))
        return sform
    text += ": the sform was rescaled by pixdim."
    notes.append(Note("warning", text, code="voxel-size-repaired"))
    sized = sform @ np.diag([*pixdim, 1])
    # Where the two then differ only in their origin, the qform's was computed with the sizes.
    return (
        qform if qform is not None and np.allclose(sized[:, :3], qform[:, :3], atol=1e-3) else sized
    )


def _nifti_affine(path: Path, header: Any, shape: tuple[int, ...], notes: list[Note]) -> Array:
    sform = header.get_sform(coded=True)[0]
    try:
        qform = header.get_qform(coded=True)[0]
    except (ValueError, HeaderDataError):
        qform = None
    if _is_usable(sform):
        sform = _sized_sform(path, sform, qform, np.array(header["pixdim"][1:4], float), notes)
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
            notes.append(
                Note(
                    "warning",
                    f"{text} They are mirror images: check left and right.",
                    code="header-mirrored",
                )
            )
        else:
            notes.append(Note("assumed", text))
    affine = np.array(forms[0], dtype=float)
    if scale := _MM_PER_UNIT.get(int(header["xyzt_units"]) % 8):
        low, high = _PLAUSIBLE_VOXEL_MM
        if low < Grid(shape, affine).voxel_size_mm.min() * scale < high:
            affine[:3] *= scale
            text = f"The coordinates of {path.name} were converted to millimetres."
        else:
            text = (
                f"The unit in the header of {path.name} is implausible: millimetres were assumed."
            )
        notes.append(Note("assumed", text))
    return affine


def _load_mgh(path: Path) -> nib.MGHImage:
    """Recent FreeSurfer keeps an intent above the version's lowest byte, which nibabel refuses."""
    with open_image(path) as stream:
        header = MGHHeader.from_fileobj(stream, check=False)
    header["version"] &= 0xFF
    header.check_fix()
    return nib.MGHImage(ArrayProxy(str(path), header), header.get_affine(), header)


def load_header(path: Path, notes: list[Note]) -> tuple[Any, Grid, int]:
    """nibabel's description of the stored array, the grid and the number of volumes."""
    checked_size(path)
    with naming_damage(path):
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
    return load_header(path, [] if notes is None else notes)[1:]


def has_doubtful_voxel_size(path: Path) -> bool:
    """Whether the header gives two voxel sizes, and nothing tells which is right."""
    notes: list[Note] = []
    load_header(path, notes)
    return any(note.code == "voxel-size-conflict" for note in notes)


def claims_template_space(path: Path) -> bool:
    """Whether a NIfTI header calls its coordinates Talairach's, MNI's or another template's."""
    checked_size(path)
    with naming_damage(path):
        header: Any = nib.load(path).header
    return int(header["sform_code"] or header["qform_code"]) >= 3

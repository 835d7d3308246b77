"""The nodes of the connectome: regions, or regions split into head, body and tail."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from hippo_bids.core.image import Array, Grid, Image
from hippo_bids.core.regions import PARTS, WHOLE, Segmentation
from hippo_bids.imaging.resample import resample_labels

_PART_BORDERS = (0.35, 0.8)
_PART_WORD = re.compile(
    r"(?:(?<![A-Za-z])(?i:head|body|tail)|(?<=[A-Za-z])(?:Head|Body|Tail))(?![a-z])"
)


def split_name(name: str) -> tuple[str, str | None]:
    """The structure and the part that a name such as ``CA1_head`` or ``Tail of CA1`` holds."""
    match = _PART_WORD.search(name)
    if match is None:
        return name, None
    structure = name[: match.start()] + name[match.end() :].removeprefix(" of ")
    return structure.strip(" _-,()") or WHOLE, match[0].lower()


@dataclass(frozen=True)
class Piece:
    """The voxels that one region has in one part; ``node`` indexes ``Nodes.names``."""

    region: str
    part: str | None
    node: int
    is_hippocampal: bool

    @property
    def structure(self) -> str:
        return split_name(self.region)[0]


@dataclass(frozen=True, eq=False)
class Nodes:
    """The nodes of a connectome.

    A piece is the intersection of a region with the head, body or tail. Pieces are kept even if the
    nodes are whole regions, because the anterior–posterior gradient and the pathways need them.
    Empty nodes are kept too, so that all participants' matrices have the same shape.

    Attributes
    ----------
    names
        The name of each node, in the order of the matrix.
    pieces
        For each piece, its ``region``, its ``part`` and the index of its ``node``.
    piece_image
        A 3D label image in which the value i stands for ``pieces[i - 1]``.
    """

    names: tuple[str, ...]
    pieces: tuple[Piece, ...]
    piece_image: Image

    def on_grid(self, grid: Grid) -> Nodes:
        """Resample the nodes.

        Parameters
        ----------
        grid
            The new grid, usually that of the tracking field.

        Returns
        -------
        Nodes
            The same nodes with ``piece_image`` on that grid.
        """
        return Nodes(self.names, self.pieces, resample_labels(self.piece_image, grid))

    @property
    def node_of_piece(self) -> Array:
        """The index (pieces,) of the node to which each piece belongs."""
        return np.array([piece.node for piece in self.pieces])

    @property
    def image(self) -> Image:
        """A 3D label image in which the value i stands for ``names[i - 1]``."""
        numbers = np.concatenate([[0], self.node_of_piece + 1]).astype(np.int16)
        return self.piece_image.with_data(numbers[self.piece_image.data])

    def piece_voxel_counts(self, where: Array | None = None) -> Array:
        """Count the voxels of each piece.

        Parameters
        ----------
        where
            A Boolean mask with the shape of ``piece_image``. By default all voxels count.

        Returns
        -------
        Array
            The counts (pieces,).
        """
        values = self.piece_image.data if where is None else self.piece_image.data[where]
        return np.bincount(values.ravel(), minlength=len(self.pieces) + 1)[1:]

    def coverage(self, measured: Array) -> float:
        """Compute how much of the nodes has data.

        Parameters
        ----------
        measured
            A Boolean mask of the voxels with data, with the shape of ``piece_image``.

        Returns
        -------
        float
            The fraction of all nodes' voxels, from 0 to 1.
        """
        return float(measured[self.piece_image.data > 0].mean())


def parts_by_length(mask: Image) -> Image | None:
    """Head, body and tail as the front 35%, middle 45% and back 20% of the principal axis.

    None if that axis is more than 60° from front–back, when it is unclear which end is the head.
    """
    inside = mask.data > 0
    points_mm = mask.grid.to_world(np.argwhere(inside))
    if len(points_mm) < len(PARTS):
        return None
    axis = np.linalg.eigh(np.cov(points_mm.T))[1][:, -1]
    if abs(axis[1]) < np.cos(np.radians(60)):
        return None
    backwards = -points_mm @ axis * np.sign(axis[1])
    parts = np.zeros(inside.shape, dtype=np.uint8)
    parts[inside] = 1 + np.digitize(
        (backwards - backwards.min()) / np.ptp(backwards), _PART_BORDERS
    )
    return mask.with_data(parts)


def _parts_everywhere(parts: Image | None, voxels: Array) -> Array | None:
    """Labels beyond the hippocampus, such as the fimbria, take the part nearest to them."""
    if parts is None or not parts.data.any():
        return None
    if parts.data[voxels].all():
        return parts.data
    nearest = ndimage.distance_transform_edt(
        parts.data == 0, parts.grid.voxel_size_mm, return_distances=False, return_indices=True
    )
    return parts.data[tuple(nearest)]


def _regions(segmentation: Segmentation) -> Iterator[tuple[str, Array]]:
    """The named regions in the order of their numbers, then the rest of the hippocampus."""
    labels, numbered = segmentation.labels.canonical().data, sorted(segmentation.names.items())
    rest = segmentation.mask.canonical().data > 0
    for region in dict.fromkeys(name for _, name in numbered if name != WHOLE):
        voxels = np.isin(labels, [number for number, name in numbered if name == region])
        rest &= ~voxels
        yield region, voxels
    if rest.any():
        yield WHOLE, rest


def connectome_nodes(segmentation: Segmentation, split: bool = True) -> Nodes:
    """Define the nodes of the connectome from a segmentation.

    A region whose name contains head, body or tail is never split. A hippocampus without subfields
    is always split into those three parts. If the segmentation does not define them, they are the
    anterior 35%, middle 45% and posterior 20% of its principal axis.

    Parameters
    ----------
    segmentation
        The regions of one hippocampus.
    split
        Whether to divide each region into head, body and tail, as in ``CA1_head``.

    Returns
    -------
    Nodes
        The nodes, on the segmentation's grid in RAS order.
    """
    mask = segmentation.mask.canonical()
    parts = segmentation.parts.canonical() if segmentation.parts else parts_by_length(mask)
    part_numbers = _parts_everywhere(parts, segmentation.extent.canonical().data)

    names: dict[str, int] = {}
    pieces: list[Piece] = []
    piece_numbers = np.zeros(mask.data.shape, dtype=np.int16)
    for region, voxels in _regions(segmentation):
        named_part = split_name(region)[1]
        if named_part or part_numbers is None:
            shares = [(region, named_part, voxels)]
        else:
            shares = [
                (_node_name(region, part, split), part, voxels & (part_numbers == number))
                for number, part in PARTS.items()
            ]
        is_hippocampal = 2 * np.count_nonzero(mask.data[voxels]) >= np.count_nonzero(voxels)
        for name, part, share in shares:
            node = names.setdefault(name, len(names))
            pieces.append(Piece(region, part, node, bool(is_hippocampal)))
            piece_numbers[share] = len(pieces)
    return Nodes(tuple(names), tuple(pieces), mask.with_data(piece_numbers))


def _node_name(region: str, part: str, split: bool) -> str:
    if region == WHOLE:
        return part
    return f"{region}_{part}" if split else region

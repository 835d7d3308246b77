"""What stages leave in the work folder for one another, each under a key that has its type."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Generic, TypeVar

from hippo_bids.core.mapped_pickle import load_pickle, save_pickle

if TYPE_CHECKING:  # planning must not import the algorithms
    from hippo_bids.core.maps import RegionValue, ScalarMap
    from hippo_bids.core.products import Anatomy, DiffusionBox
    from hippo_bids.diffusion.head import HeadGeometry
    from hippo_bids.io.derivatives.record import StageRecord
    from hippo_bids.shape.side import SideShape
    from hippo_bids.sheet import Sheet

Content = TypeVar("Content")


@dataclass(frozen=True)
class Product(Generic[Content]):
    """``name`` is that of the one node that makes it, unless every node does."""

    name: str


ANATOMY: Product[Anatomy] = Product("anatomy")
# By acquisition label.
DIFFUSION_GEOMETRY: Product[dict[str | None, HeadGeometry]] = Product("diffusion_geometry")
DIFFUSION_BOXES: Product[list[DiffusionBox]] = Product("diffusion")
# By side.
SHAPES: Product[dict[str, SideShape]] = Product("shape")
SHEETS: Product[dict[str, Sheet]] = Product("sheet")

RECORD: Product[StageRecord] = Product("record")
MAPS: Product[list[ScalarMap]] = Product("maps")
MAP_METRICS: Product[set[str]] = Product("metrics")
VALUES: Product[list[RegionValue]] = Product("values")


@dataclass(frozen=True)
class StageFolder:
    """A node's place in the work folder."""

    path: Path

    @property
    def files(self) -> Path:
        return self.path / "derivatives"

    def save(self, product: Product[Content], content: Content) -> None:
        save_pickle(self.path / f"{product.name}.pickle", content)

    def load(self, product: Product[Content]) -> Content:
        return load_pickle(self.path / f"{product.name}.pickle")

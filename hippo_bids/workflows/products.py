"""What stages leave in the work folder for one another, each under a key that has its type."""

from __future__ import annotations

import pickle
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Generic, TypeVar

if TYPE_CHECKING:  # planning must not load the science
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
        with (self.path / f"{product.name}.pickle").open("wb") as stream:
            pickle.dump(content, stream, protocol=5)

    def load(self, product: Product[Content]) -> Content:
        with (self.path / f"{product.name}.pickle").open("rb") as stream:
            return pickle.load(stream)

"""Writing one stage's derivatives, each with its sidecar."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hippo_bids.core.image import Image
from hippo_bids.core.visit_id import VisitId
from hippo_bids.io.derivatives.names import derivative_name, sidecar_name
from hippo_bids.io.formats.atomic import write_json
from hippo_bids.io.formats.images import write_nifti
from hippo_bids.io.formats.tsv import write_tsv


def write_label_names(image_path: Path, names: Mapping[int, str]) -> None:
    """The table of names beside a label image."""
    write_tsv(
        sidecar_name(image_path).with_suffix(".tsv"), ["index", "name"], sorted(names.items())
    )


@dataclass(frozen=True)
class Outputs:
    """Files of one visit under ``root``, which mirrors the output folder."""

    root: Path
    visit: VisitId
    space: str
    source_roots: Mapping[str, Path]
    reference: Path | None = None

    def path(self, folder: str, suffix: str, extension: str, **entities: str | None) -> Path:
        """Where to write a file of another format; give it a :meth:`sidecar` too."""
        path = self.root / derivative_name(self.visit, folder, suffix, extension, **entities)
        path.parent.mkdir(parents=True, exist_ok=True)
        return path

    def sidecar(self, path: Path, metadata: Mapping[str, Any]) -> None:
        """Write the JSON beside ``path``. Paths to other files become BIDS URIs."""
        content = dict(metadata)
        if "Sources" in content:
            content["Sources"] = [self._uri(Path(source)) for source in content["Sources"]]
        if isinstance(content.get("SpatialReference"), Path):
            content["SpatialReference"] = self._uri(content["SpatialReference"])
        # BIDS requires a reference image for every non-standard space.
        if self.reference and f"_space-{self.space}_" in path.name:
            content.setdefault("SpatialReference", self._uri(self.reference))
        write_json(sidecar_name(path), content)

    def image(
        self,
        image: Image,
        folder: str,
        suffix: str,
        metadata: Mapping[str, Any],
        dtype: type | None = None,
        **entities: str | None,
    ) -> Path:
        """Write a NIfTI image, by default in the reference's ``space``."""
        path = self.path(folder, suffix, ".nii.gz", **({"space": self.space} | entities))
        write_nifti(path, image, dtype)
        self.sidecar(path, metadata)
        return path

    def table(
        self,
        header: Sequence[str],
        rows: Iterable[Sequence[Any]],
        folder: str,
        suffix: str,
        metadata: Mapping[str, Any],
        **entities: str | None,
    ) -> Path:
        path = self.path(folder, suffix, ".tsv", **entities)
        write_tsv(path, header, rows)
        self.sidecar(path, metadata)
        return path

    def _uri(self, source: Path) -> str:
        if not source.is_absolute():
            return f"bids::{source.as_posix()}"
        # Deepest first: imported derivatives often lie inside the raw dataset.
        roots = {"": self.root, **self.source_roots}
        for name, root in sorted(roots.items(), key=lambda item: -len(item[1].parts)):
            if source.is_relative_to(root):
                return f"bids:{name}:{source.relative_to(root).as_posix()}"
        return source.as_uri()

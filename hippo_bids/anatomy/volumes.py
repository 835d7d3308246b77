"""The volumes of a visit's regions, and their asymmetries, as rows of the regions table."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from hippo_bids.anatomy.quality import asymmetry
from hippo_bids.core.maps import RegionValue
from hippo_bids.core.regions import HEMISPHERES, Segmentation


def volume_rows(
    side: Segmentation, soft_mm3: Mapping[str, float] | None = None, coverage: float = 1.0
) -> list[RegionValue]:
    """Volumes from the probability maps if they are given, or else from voxel counts."""
    counts = {name: int(voxels.sum()) for name, voxels in side.regions().items()}
    voxel_mm3 = side.mask.grid.voxel_volume_mm3
    volumes_mm3 = soft_mm3 or {name: count * voxel_mm3 for name, count in counts.items()}
    return [
        RegionValue(
            side.hemi, name, "volume", "mm^3", mm3, n=counts.get(name, 0), coverage=coverage
        )
        for name, mm3 in volumes_mm3.items()
    ]


def asymmetry_rows(rows: Sequence[RegionValue]) -> list[RegionValue]:
    """One for each region that has a volume on both sides."""
    left, right = (
        {row.region: row.value for row in rows if (row.metric, row.hemi) == ("volume", hemi)}
        for hemi in HEMISPHERES
    )
    return [
        RegionValue(None, region, "asymmetry", "1", asymmetry(left[region], right[region]))
        for region in left
        if region in right and left[region] + right[region] > 0
    ]

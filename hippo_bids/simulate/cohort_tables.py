"""The derivatives of a cohort without its scans, with effects of age planted at known places."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import ndimage
from scipy.spatial import Delaunay

from hippo_bids.core.image import Array
from hippo_bids.core.maps import ProfileRow, RegionValue
from hippo_bids.core.regions import HEMISPHERES, PARTS, SUBFIELDS, WHOLE
from hippo_bids.core.surfaces import FlatSurface, VertexLabels, VertexMap
from hippo_bids.core.visit_id import VisitId
from hippo_bids.io.derivatives import lamella_profile, unfolded
from hippo_bids.io.derivatives.outputs import Outputs
from hippo_bids.io.derivatives.record import StageRecord, VisitRecord
from hippo_bids.io.derivatives.regions_table import write_regions_table
from hippo_bids.io.derivatives.unfolded import ARMM
from hippo_bids.io.formats.tsv import write_tsv
from hippo_bids.simulate.bids import write_dataset

# Unit and typical value. Further metrics are numbered and have no effects.
_METRICS = {"volume": ("mm^3", 500.0), "tensor_md": ("mm^2/s", 9e-4), "sandi_fsoma": ("1", 0.45)}
_SPREAD = 0.06
_RETEST_SHARE = 0.3
_RATE_SHARE = 0.25
# Correlations with age, as large as the largest of Ma et al. 2025 (Aging Cell, table 2).
PLANTED_R = {("volume", "Sub"): -0.61, ("volume", "DG"): -0.49, ("tensor_md", "CA1"): 0.54}
FOCAL_METRIC, FOCAL_R = "sandi_fsoma", -0.6
FOCAL_CENTRE, FOCAL_RADIUS = (0.3, 0.4), 0.12


@dataclass(frozen=True)
class CohortPlan:
    """The first ``rescanned`` people have two visits. A ``grid`` of None leaves out the maps.

    With ``follow_ups``, they have that many visits after the first, on dates about a year apart,
    and each changes at a rate of their own.
    """

    people: int = 72
    metrics: int = 3
    rescanned: int = 0
    grid: tuple[int, int] | None = (129, 49)
    lamellae: bool = True
    seed: int = 0
    follow_ups: int = 0


def _unit_square(grid: tuple[int, int]) -> Array:
    axes = (np.linspace(0, 1, count) for count in grid)
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2)


def focal_distance(grid: tuple[int, int]) -> Array:
    """Each vertex's distance from the centre of the focal effect, in radii of it."""
    return np.linalg.norm((_unit_square(grid) - FOCAL_CENTRE) * [1, 0.5], axis=1) / FOCAL_RADIUS


def _with_age(noise: Array, r: Array | float, age_z: float) -> Array:
    """Relative values that correlate with age by ``r``, given noise of unit variance."""
    return 1 + _SPREAD * (r * age_z + np.sqrt(1 - np.square(r)) * noise)


class _Simulator:
    def __init__(self, plan: CohortPlan, output_dir: Path) -> None:
        self.plan, self.output_dir = plan, output_dir
        self.generator = np.random.default_rng(plan.seed)
        numbered = {f"metric{i}": ("1", 1.0) for i in range(len(_METRICS) + 1, plan.metrics + 1)}
        self.metrics = dict(list((_METRICS | numbered).items())[: plan.metrics])
        self.regions = [WHOLE, *SUBFIELDS.values(), *PARTS.values()]
        self.grid = plan.grid or (2, 2)
        square = _unit_square(self.grid)
        self.flat = FlatSurface(square * [40, 20], Delaunay(square).simplices)
        bands = np.digitize(square[:, 1] + 0.05 * np.sin(6 * square[:, 0]), [0.25, 0.6, 0.7, 0.85])
        self.labels = VertexLabels(bands + 1, {key: SUBFIELDS[key] for key in range(1, 6)})
        self.pattern = 1 + 0.2 * np.cos(3 * square[:, 1]) * np.sin(1 + 2 * square[:, 0])
        self.focal_r = FOCAL_R * (focal_distance(self.grid) < 1)

    def noises(self, shape: Sequence[int], visit_count: int) -> Iterator[Array]:
        """For each visit, (sides, metrics, ...) of unit variance, shared by sides and visits."""
        draw = self.generator.standard_normal
        person = 0.9 * draw(shape, np.float32) + 0.19**0.5 * draw((2, *shape), np.float32)
        rate = _RATE_SHARE * draw(shape, np.float32) if self.plan.follow_ups else 0
        for year in range(visit_count):
            retest = draw((2, *shape), np.float32)
            yield (1 - _RETEST_SHARE**2) ** 0.5 * person + _RETEST_SHARE * retest + year * rate

    def write_regions(self, visit: VisitId, noise: Array, age_z: float, icv: float) -> None:
        rows = []
        for side, hemi in enumerate(HEMISPHERES):
            for index, (metric, (unit, typical)) in enumerate(self.metrics.items()):
                for place, region in enumerate(self.regions):
                    r = PLANTED_R.get((metric, region), 0.0)
                    level = typical * (1 + 0.03 * (place % 4))
                    value = float(level * _with_age(noise[side, index, place], r, age_z))
                    rows.append(RegionValue(hemi, region, metric, unit, value))
        volumes = [row for row in rows if row.metric == "volume"]
        values = {
            "anatomy": [*volumes, RegionValue(None, "intracranial", "icv", "mm^3", icv)],
            "microstructure": [row for row in rows if row.metric != "volume"],
        }
        stage = StageRecord(
            "anatomy", "Segmentation", True, parameters={"LabelSource": "simulated"}
        )
        write_regions_table(self.output_dir, VisitRecord(visit, [stage]), values)

    def write_maps(self, visit: VisitId, noise: Array, age_z: float, lamellae: int) -> None:
        outputs = Outputs(self.output_dir, visit, "T1w", {})
        smooth = ndimage.gaussian_filter(noise, 1, mode="wrap", axes=(2, 3)) * 2 * np.pi**0.5
        u, profile = (np.arange(lamellae) + 0.5) / lamellae, []
        for hemi, fields in zip(HEMISPHERES, smooth, strict=True):
            maps = []
            for (metric, (unit, typical)), field in zip(self.metrics.items(), fields, strict=True):
                r = self.focal_r if metric == FOCAL_METRIC else 0.0
                values = typical * self.pattern * _with_age(field.ravel(), r, age_z)
                # A volume has no map; thickness stands in for it.
                is_size = metric == "volume"
                item = VertexMap("thickness", "mm", values / 250) if is_size else None
                maps.append(item or VertexMap(metric, unit, values))
            unfolded.write_unfolded(outputs, hemi, ARMM, self.flat, maps, self.labels, {})
            for item in maps if self.plan.lamellae else ():
                means = item.values.reshape(self.grid).mean(axis=1)
                along = np.interp(u, np.linspace(0, 1, self.grid[0]), means).tolist()
                profile += [
                    ProfileRow(hemi, i + 1, 2.0 * i + 1, place, item.metric, None, item.unit, value)
                    for i, (place, value) in enumerate(zip(u.tolist(), along, strict=True))
                ]
        if profile:
            lamella_profile.write_profile(outputs, profile, {})


def write_cohort_derivatives(bids_dir: Path, output_dir: Path, plan: CohortPlan) -> None:
    """Write participants.tsv, and what the participant level would leave for ages 19 to 85."""
    simulator = _Simulator(plan, output_dir)
    generator, metric_count = simulator.generator, len(simulator.metrics)
    ages = generator.permutation(np.linspace(19, 85, plan.people).round())
    rows = []
    for person, age in enumerate(ages):
        subject, age_z = f"{person + 1:04d}", (age - ages.mean()) / ages.std()
        rows.append([f"sub-{subject}", age, "FM"[person % 2], "ABC"[person % 3]])
        count = 1 + (plan.follow_ups or 1) * (person < plan.rescanned)
        visits = [VisitId(subject, str(i + 1) if plan.rescanned else None) for i in range(count)]
        if plan.follow_ups:
            days = 365 * np.arange(count) + generator.integers(0, 120, count)
            dates = np.datetime_as_string(np.datetime64("2020-01-01") + days, "s")
            table = bids_dir / f"sub-{subject}" / f"sub-{subject}_sessions.tsv"
            sessions = ((f"ses-{v.session}", date) for v, date in zip(visits, dates, strict=True))
            write_tsv(table, ["session_id", "acq_time"], sessions)
        icv, lamellae = generator.normal(1.5e6, 1.2e5), int(generator.integers(19, 24))
        regional = simulator.noises((metric_count, len(simulator.regions)), count)
        for visit, noise in zip(visits, regional, strict=True):
            simulator.write_regions(visit, noise, age_z, icv + generator.normal(0, 5e3))
        if plan.grid is not None:
            fields = simulator.noises((metric_count, *plan.grid), count)
            for visit, noise in zip(visits, fields, strict=True):
                simulator.write_maps(visit, noise, age_z, lamellae)
    write_dataset(bids_dir)
    write_tsv(bids_dir / "participants.tsv", ["participant_id", "age", "sex", "site"], rows)

"""The demo's cohort: a raw BIDS dataset with planted effects of age."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from hippo_bids.core.image import Image
from hippo_bids.core.regions import SUBFIELDS, WHOLE, Segmentation
from hippo_bids.core.visit_id import VisitId
from hippo_bids.io.formats.atomic import write_json, write_text
from hippo_bids.io.formats.tsv import write_tsv
from hippo_bids.simulate.bids import write_dataset, write_dwi, write_scan
from hippo_bids.simulate.demo.head import (
    TissueMaps,
    random_pose,
    scan_dwi,
    scan_t1w,
    shrink_hippocampi,
)
from hippo_bids.simulate.protocols import multi_shell
from hippo_bids.simulate.vessels.bids import write_time_points
from hippo_bids.simulate.vessels.slab import simulate_slab

DATASET_NAME = "hippo-bids demo"
_YOUNGEST, _OLDEST = 20, 80
_VESSEL_DENSITY = 0.05
_README = (
    "Simulated people for trying hippo-bids. Each is the MNI152 2009a template that comes with\n"
    "nilearn (Fonov et al. 2011), with planted effects of age: the hippocampi shrink, their\n"
    "extracellular diffusivity rises, and CA1 loses vessels.\n"
)


@dataclass(frozen=True)
class PlantedEffect:
    """A cause that changes linearly with age, and the measure that should show it."""

    metric: str
    region: str
    lifetime_change: float
    scatter: float

    def factor(self, age: float, rng: np.random.Generator) -> float:
        lived = (age - _YOUNGEST) / (_OLDEST - _YOUNGEST)
        return 1 + self.lifetime_change * lived + rng.normal(0, self.scatter)


ATROPHY = PlantedEffect("volume", WHOLE, -0.25, 0.01)
DIFFUSIVITY = PlantedEffect("tensor_md", WHOLE, 0.8, 0.03)
VESSEL_LOSS = PlantedEffect("fvd", "CA1", -0.6, 0.02)
PLANTED_EFFECTS = (ATROPHY, DIFFUSIVITY, VESSEL_LOSS)


@dataclass(frozen=True)
class Person:
    number: int
    age: int
    sex: str

    @property
    def visit(self) -> VisitId:
        return VisitId(f"{self.number:02}")


def describe_cohort(root: Path, size: int) -> list[Person]:
    """Write the files at the dataset's top. The sexes are balanced over age."""
    ages = np.linspace(_YOUNGEST, _OLDEST, size)
    people = [Person(i + 1, round(age), "FMMF"[i % 4]) for i, age in enumerate(ages)]
    write_dataset(root, DATASET_NAME)
    write_text(root / "README", _README)
    rows = ((str(person.visit), person.age, person.sex) for person in people)
    write_tsv(root / "participants.tsv", ["participant_id", "age", "sex"], rows)
    columns = {"age": {"Units": "year"}, "sex": {"Levels": {"F": "female", "M": "male"}}}
    write_json(root / "participants.json", columns)
    return people


def write_person(
    root: Path, person: Person, template: TissueMaps, segmentations: Mapping[str, Segmentation]
) -> None:
    """A T1w, five shells of diffusion and a dual-echo gradient echo."""
    rng = np.random.default_rng(person.number)
    head = shrink_hippocampi(template, segmentations, ATROPHY.factor(person.age, rng))
    pose = random_pose(rng, degrees=4.0, shift_mm=6.0)

    def posed(image: Image) -> Image:
        return Image(image.data, pose @ image.affine)

    write_scan(root, person.visit, "anat", "T1w", posed(scan_t1w(head, rng)))

    shells = {800.0: 12, 1500: 12, 2400: 16, 3450: 20, 6000: 28}
    gradients = multi_shell(shells, b0_count=4, big_delta_s=0.019, small_delta_s=0.008)
    dwi = scan_dwi(head, gradients, DIFFUSIVITY.factor(person.age, rng), rng)
    readout = {"PhaseEncodingDirection": "j-", "TotalReadoutTime": 0.03}
    write_dwi(root, person.visit, posed(dwi), gradients.rotated(pose[:3, :3]), readout)

    loss = VESSEL_LOSS.factor(person.age, rng)
    densities = {i: _VESSEL_DENSITY * (loss if n == "CA1" else 1) for i, n in SUBFIELDS.items()}
    slab = simulate_slab(head.t1w, head.subfields, densities, rng)
    slab = replace(slab, magnitude=posed(slab.magnitude), phase_rad=posed(slab.phase_rad))
    write_time_points(root, person.visit, [slab])

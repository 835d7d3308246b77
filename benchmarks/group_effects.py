"""How often the group level finds effects planted in simulated cohorts of 72 people, 19 to 85."""

from __future__ import annotations

import tempfile
from pathlib import Path

import pandas as pd
from common import show

from hippo_bids.io.formats.gifti import read_vertex_maps
from hippo_bids.settings import Settings
from hippo_bids.settings.group import GroupOptions
from hippo_bids.simulate.cohort_tables import (
    FOCAL_METRIC,
    PLANTED_R,
    CohortPlan,
    focal_distance,
    write_cohort_derivatives,
)
from hippo_bids.workflows.group import run_group

COHORTS, GRID = 20, (40, 16)


def score(root: Path, seed: int) -> dict[str, float]:
    bids, out = root / "bids", root / "out"
    write_cohort_derivatives(bids, out, CohortPlan(grid=GRID, lamellae=False, seed=seed))
    run_group(Settings(bids, out, "group", group=GroupOptions(permutations=199)))
    table = pd.read_csv(out / "group/desc-regions_regression.tsv", sep="\t")
    rows = table.query("term == 'age' and hemi == 'mean' and p_fdr < 0.05")
    found = set(zip(rows.metric, rows.region, strict=True))
    scores = {
        f"found: {' of '.join(cell)}, r = {r}": cell in found for cell, r in PLANTED_R.items()
    }
    scores["false share of regions found"] = len(found - set(PLANTED_R)) / max(len(found), 1)
    inside = focal_distance(GRID) < 1
    for name in ("pfdr", "pfwe"):
        path = out / f"group/space-armm/hemi-mean_space-armm_term-age_stat-{name}_maps.shape.gii"
        hits = next(m.values for m in read_vertex_maps(path) if m.metric == FOCAL_METRIC) < 0.05
        scores[f"{name}: share of the focus found"] = hits[inside].mean()
        scores[f"{name}: false share of vertices found"] = hits[~inside].sum() / max(hits.sum(), 1)
    return scores


def main() -> None:
    scores = []
    for seed in range(COHORTS):
        with tempfile.TemporaryDirectory() as folder:
            scores.append(score(Path(folder), seed))
    show((name, f"{share:.1%}") for name, share in pd.DataFrame(scores).mean().items())


if __name__ == "__main__":
    main()

"""The cohort's mean connectivity matrices."""

from __future__ import annotations

from collections import defaultdict
from itertools import compress

import numpy as np
import pandas as pd

from hippo_bids.core.regions import SIDE_NAMES
from hippo_bids.io.derivatives.group_outputs import GroupOutputs
from hippo_bids.io.derivatives.tractography import find_count_matrices, read_matrix
from hippo_bids.reports.group.matrices import connectivity_matrix
from hippo_bids.reports.words import metric_label
from hippo_bids.settings import Settings
from hippo_bids.stats.cells import NONE
from hippo_bids.stats.connectivity import mean_percentages
from hippo_bids.stats.sample import Sample
from hippo_bids.stats.screening import MapScreen
from hippo_bids.workflows.group.figures import save

# A matrix is used wherever this metric, which is its row sums, may be.
_METRIC = "node_strength"


def write_connectivity(outputs: GroupOutputs, sample: Sample, settings: Settings) -> None:
    if _METRIC not in set(sample.chosen.cells.metric):
        return
    visits = list(compress(sample.cohort.visits, sample.models.other.design.included))
    screen = MapScreen(sample.cohort, visits, settings.group, ("diffusion", "tractography"))
    found = defaultdict(list)
    for row, visit in enumerate(visits):
        for hemi, acq, path in find_count_matrices(settings.output_dir / visit.id.folder):
            if screen.is_usable(row, hemi, _METRIC):
                found[acq, hemi].append((visit.id.subject, read_matrix(path)))
    for (acq, hemi), items in sorted(found.items()):
        people, matrices = zip(*items, strict=True)
        names, percent = mean_percentages(matrices, np.array(people))
        table = pd.DataFrame(percent, columns=names)
        table.insert(0, "region", names, allow_duplicates=True)
        entities = {"hemi": hemi} if acq == NONE else {"acq": acq, "hemi": hemi}
        description = (
            "The percentage of connecting streamlines for each pair of nodes, averaged across "
            "participants."
        )
        columns = {name: {"Description": "A node.", "Units": "%"} for name in names}
        outputs.table(table, "relmat", "connectivity", description, columns, **entities)
        name = metric_label(SIDE_NAMES[hemi], acq)
        title = f"Connectivity, {name}, n = {len(set(people))}"
        save(
            outputs, connectivity_matrix(title, names, percent), "connectivity", name, "connectome"
        )

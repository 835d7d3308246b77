"""Small studies of regions tables alone, run through the command's own parser and workflow."""

import json

import numpy as np
import pandas as pd

from hippo_bids.cli.parser import parse_settings
from hippo_bids.simulate.bids import write_dataset
from hippo_bids.workflows.group import run_group

UNITS = {"volume": "mm^3", "icv": "mm^3", "tensor_md": "mm^2/s"}
IDS = ["participant_id", "session_id"]


def read(path):
    return pd.read_csv(path, sep="\t", keep_default_na=False, na_values="n/a")


def write(table, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    table.to_csv(path, sep="\t", index=False, na_rep="n/a")
    return path


def people(count, **columns):
    """A list shorter than ``count`` is repeated. Age goes with no such column."""
    usual = {"age": 60 + 7 * np.arange(count) % 23, "sex": list("FMMF")}
    table = pd.DataFrame({name: np.resize(x, count) for name, x in (usual | columns).items()})
    table.insert(0, "participant_id", [f"sub-{i + 1:02d}" for i in range(count)])
    return table


def visits(table, *sessions):
    """A row a visit; ``number`` counts each person's from zero."""
    own = pd.DataFrame({"session_id": [f"ses-{name}" for name in sessions]})
    return table.merge(own.reset_index(names="number"), how="cross")


def noise(count, seed=0):
    """Evenly spread about zero with an SD of 1, so that no seed makes an outlier."""
    values = np.random.default_rng(seed).permutation(np.linspace(-1, 1, count))
    return values / values.std()


class Study:
    """``measures`` maps "metric [region [hemi]]" to a value for each of the ``rows``.

    Without a side, the two sides lie evenly about the value. ``participants`` is ``rows`` unless
    it is given.
    """

    def __init__(self, root, rows, measures, participants=None):
        self.bids, self.out = root / "bids", root / "out"
        write_dataset(self.bids)
        write(rows if participants is None else participants, self.bids / "participants.tsv")
        measures = measures if isinstance(measures, dict) else {"volume": measures}
        cells = {}
        for seed, (name, values) in enumerate(measures.items(), 100):
            metric, region, hemi = [*name.split(), None, None][:3]
            values, region = np.asarray(values, float), region or "hippocampus"
            gap = 0.01 * np.nanstd(values) * noise(len(values), seed)
            sides = {"L": values + gap, "R": values - gap}
            if hemi or metric == "icv":
                sides = {hemi or "n/a": values}
            cells |= {(side, region, metric): own for side, own in sides.items()}
        self.paths = []
        for row, ids in enumerate(rows.filter(IDS).to_numpy()):
            lines = ["hemi\tregion\tmetric\tacq\tunit\tvalue\tcoverage"] + [
                "\t".join([*cell, "n/a", UNITS.get(cell[2], "1"), f"{values[row]:.12g}", "1"])
                for cell, values in cells.items()
            ]
            path = self.out.joinpath(*ids, "_".join(ids) + "_desc-regions_stats.tsv")
            path.parent.mkdir(parents=True)
            path.write_text("\n".join(lines).replace("nan", "n/a") + "\n")
            self.paths.append(path)

    def describe(self, **columns):
        (self.bids / "participants.json").write_text(json.dumps(columns))

    def annotate(self, row, **entries):
        self.paths[row].with_suffix(".json").write_text(json.dumps(entries))

    def run(self, formula=None, *options):
        options = [*(["--formula", formula] if formula else []), *map(str, options)]
        run_group(parse_settings([str(self.bids), str(self.out), "group", *options]))
        return self

    def has(self, name):
        return bool(list(self.out.glob(f"group/desc-{name}_*.tsv")))

    def table(self, name, query=None):
        (path,) = self.out.glob(f"group/desc-{name}_*.tsv")
        return read(path).query(query) if query else read(path)

    def terms(self, hemi="mean"):
        return self.table("regions", f"hemi == '{hemi}'").set_index("term")

    @property
    def warnings(self):
        sidecar = self.out / "group/desc-quality_stats.json"
        return " ".join(json.loads(sidecar.read_text())["Warnings"])

    @property
    def page(self):
        return (self.out / "group.html").read_text()

    @property
    def findings(self):
        return self.page.partition('id="findings"')[2].partition("<h2")[0]

    def figure(self, name):
        return (self.out / f"group/figures/desc-{name}.svg").read_text()

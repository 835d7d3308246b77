"""The layers network and the folded sheet, through the command where a scan is involved.

    python benchmarks/layers.py [slabs] [thinning] [faults] [citi168] [sheet] [rescans] [speed]

`citi168` needs the hippunfold package of benchmarks/peers.txt, and draws citi168.jpg.
"""

import json
import sys
import tempfile
from functools import cache
from importlib.metadata import distribution
from itertools import combinations
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from common import HIPPO_BIDS, Measured, Rows, chosen_parts, real_data, run_measured, show, timed
from layer_scans import Side, acquire, make_side, overlaps, slab_grid, template_t1w, write_scan
from nibabel.affines import from_matvec
from scipy import ndimage, spatial, stats
from scipy.spatial.transform import Rotation

from hippo_bids.core import Image
from hippo_bids.core.regions import SUBFIELDS, Segmentation
from hippo_bids.io.formats.gifti import read_vertex_maps
from hippo_bids.reports.participant.layers import layers_figure
from hippo_bids.sheet import fit_sheet, measure_sheet

CENTRE_MM = (0, -22, -12)
USUAL_SLAB = slab_grid((0.4, 2, 0.4), 30, CENTRE_MM)
# Of white matter's intensity. Grey matter differs from it by 0.55 in the T2w, and 0.2 in the T1w.
T2W_NOISE, T1W_NOISE = 0.12, 0.035
MOVEMENT = from_matvec(Rotation.from_euler("xyz", [2, -1, 1.5], True).as_matrix(), [1, 2, -1.5])
ONLY_LABELS = ("--skip", "shape")


@cache
def person(ca1_thinning: float = 0.0) -> list[Side]:
    return [make_side(real_data(), hemi, ca1_thinning) for hemi in "LR"]


@cache
def usual_t1w(ca1_thinning: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
    head, affine = template_t1w()
    return acquire(person(ca1_thinning), "t1w", head.shape, affine, T1W_NOISE, 0), affine


def run(bids: Path, *flags: str, name: str = "out", memory: bool = False) -> tuple[Path, Measured]:
    out = bids.parent / name
    command = [
        *HIPPO_BIDS,
        bids,
        out,
        "participant",
        "--anat-only",
        "-w",
        bids.parent / f"{name}-work",
    ]
    return out, run_measured([*command, *flags], memory=memory)


def subfields_path(out: Path, subject: str, hemi: str) -> Path:
    (path,) = out.glob(f"sub-{subject}/anat/*_hemi-{hemi}_*desc-subfields_dseg.nii.gz")
    return path


def anatomy_record(out: Path, subject: str) -> dict:
    (path,) = out.glob(f"sub-{subject}/log/*_record.json")
    return json.loads(path.read_text())["stages"][1]


def slabs(folder: Path) -> Rows:
    bids, sides = folder / "bids", person()
    fine = from_matvec(0.7 * np.eye(3), [-84, -120, -72])
    visits = {
        "usual": ("T2w slab, 0.4 × 0.4 × 2 mm, head moved", USUAL_SLAB, T2W_NOISE),
        "noisy": ("the same with twice the noise", USUAL_SLAB, 2 * T2W_NOISE),
        "thick": ("T2w slab, 0.5 × 0.5 × 3 mm", slab_grid((0.5, 3, 0.5), 20, CENTRE_MM), T2W_NOISE),
        "half": (
            "T2w slab of the head alone",
            slab_grid((0.4, 2, 0.4), 15, (0, -10, -20)),
            T2W_NOISE,
        ),
    }
    for seed, (name, (_, (shape, affine), noise)) in enumerate(visits.items(), 1):
        write_scan(bids, f"sub-{name}_T1w", *usual_t1w())
        t2w = acquire(sides, "t2w", shape, affine, noise, seed)
        write_scan(bids, f"sub-{name}_T2w", t2w, MOVEMENT @ affine)
    write_scan(
        bids, "sub-alone_T2w", acquire(sides, "t2w", *USUAL_SLAB, T2W_NOISE, 5), USUAL_SLAB[1]
    )
    write_scan(
        bids, "sub-fine_T1w", acquire(sides, "t1w", (240, 290, 230), fine, T1W_NOISE, 6), fine
    )
    write_scan(bids, "sub-prior_T1w", *usual_t1w())
    titles = {name: title for name, (title, *_) in visits.items()}
    titles |= {"alone": "T2w slab without a T1w", "fine": "T1w, 0.7 mm", "prior": "T1w, 1 mm"}
    out, _ = run(bids, *ONLY_LABELS, "sheet")
    yield "Dice with the true labels", "grey L", "SRLM L", "grey R", "SRLM R"
    for name, title in titles.items():
        found = [
            overlaps(side, subfields_path(out, name, hemi))
            for side, hemi in zip(sides, "LR", strict=True)
        ]
        yield title, *found[0], *found[1]


def thinning(folder: Path) -> Rows:
    bids = folder / "bids"
    for seed, (name, share) in enumerate({"before": 0.0, "after": 0.2}.items()):
        write_scan(bids, f"sub-{name}_T1w", *usual_t1w(share))
        t2w = acquire(person(share), "t2w", *USUAL_SLAB, T2W_NOISE, seed)
        write_scan(bids, f"sub-{name}_T2w", t2w, USUAL_SLAB[1])
    out, _ = run(bids, *ONLY_LABELS)
    before, after = (
        pd.read_csv(out / f"sub-{name}/sub-{name}_desc-regions_stats.tsv", sep="\t").set_index(
            ["metric", "region", "hemi"]
        )["value"]
        for name in ("before", "after")
    )
    change = 100 * (after / before - 1)
    yield (
        "CA1 thinned by 20%: change in %",
        "thickness L",
        "R",
        "volume L",
        "R",
        "true volume L",
        "R",
    )
    for number, region in SUBFIELDS.items():
        found = [
            change.get((metric, region, hemi), "")
            for metric in ("sheet_thickness", "volume")
            for hemi in "LR"
        ]
        pairs = zip(person(0.2), person(), strict=True)
        yield (
            region,
            *found,
            *(
                100 * ((a.labels == number).sum() / (b.labels == number).sum() - 1)
                for a, b in pairs
            ),
        )


def faults(folder: Path) -> Rows:
    bids, (shape, affine) = folder / "bids", USUAL_SLAB
    sound = acquire(person(), "t2w", shape, affine, T2W_NOISE, 1)
    rng = np.random.default_rng(0)
    spectrum = np.fft.fft(sound, axis=0)
    shifts = (
        rng.normal(0, 5, (shape[0], shape[1], 1))
        * (np.abs(np.fft.fftfreq(shape[0])) > 0.02)[:, None, None]
    )
    ramps = np.exp(2j * np.pi * shifts * np.fft.fftfreq(shape[2]))
    spoiled = {
        "sound": sound,
        "motion": np.abs(np.fft.ifft2(np.fft.fft(spectrum, axis=2) * ramps, axes=(0, 2))),
        "noise": acquire(person(), "t2w", shape, affine, 6 * T2W_NOISE, 1),
        "blurred": ndimage.gaussian_filter(sound, (3, 0, 3)),
        "inverted": (sound.max() - sound) * (sound > 0),
    }
    for name, t2w in spoiled.items():
        write_scan(bids, f"sub-{name}_T1w", *usual_t1w())
        write_scan(bids, f"sub-{name}_T2w", t2w, affine)
    out, _ = run(bids, *ONLY_LABELS, "sheet")
    yield "Slab", "grey L", "SRLM L", "certainty", "contrast", "warnings"
    for name in spoiled:
        record = anatomy_record(out, name)
        codes = {note["code"] for note in record["notes"] if note["level"] == "warning"}
        figures = (
            record["quality"].get(f"layers_{k}_L", "") for k in ("certainty", "band_contrast")
        )
        found = overlaps(person()[0], subfields_path(out, name, "L"))
        yield name, *found, *figures, " ".join(sorted(codes))


def citi168(folder: Path) -> Rows:
    source = Path(str(distribution("hippunfold").locate_file("hippunfold/resources/CITI168")))
    words = (source / "CoronalOblique_rigid.txt").read_text().split("Parameters:")[1].split()[:12]
    numbers, flip = np.array(words, float), np.diag([-1, -1, 1, 1])
    to_head = flip @ from_matvec(numbers[:9].reshape(3, 3), numbers[9:]) @ flip
    head, bids = nib.load(source / "T1w_head_700um.nii.gz"), folder / "bids"
    coarse = ndimage.affine_transform(
        ndimage.gaussian_filter(head.get_fdata(), 0.4),
        [1 / 0.7] * 3,
        0,
        tuple(round(0.7 * n) for n in head.shape),
        order=1,
    )
    for contrast in ("T2w", "T1w"):
        write_scan(
            bids,
            f"sub-{contrast}_T1w",
            1000 * coarse / coarse.max(),
            head.affine @ np.diag([1 / 0.7] * 3 + [1]),
        )
        for hemi in "LR":
            crop = nib.load(source / f"{contrast}_300umCoronalOblique_hemi-{hemi}.nii.gz")
            data = np.squeeze(crop.get_fdata())
            write_scan(
                bids,
                f"sub-{contrast}_acq-{hemi}_{contrast}",
                4000 * data / data.max(),
                to_head @ crop.affine,
            )
    out, _ = run(bids, *ONLY_LABELS)
    yield (
        "CITI168: the SRLM's mean against, within 1 mm",
        "CA1, %",
        "DG, %",
        "chance that it differs that way",
        "best shift, mm",
    )
    for contrast, hemi in ((contrast, hemi) for contrast in ("T2w", "T1w") for hemi in "LR"):
        stored = nib.load(subfields_path(out, contrast, hemi))
        scan = nib.load(
            next(out.glob(f"sub-{contrast}/anat/*_acq-{hemi}_hemi-{hemi}_*layers*.nii.gz"))
        )
        labels, to_scan = np.asarray(stored.dataobj), np.linalg.solve(scan.affine, stored.affine)
        values = ndimage.affine_transform(scan.get_fdata(), to_scan, 0, labels.shape, order=1)
        sign = -1 if contrast == "T2w" else 1
        is_near = ndimage.binary_dilation(labels == 7, iterations=3)
        band, ca1, dentate = (values[is_near & (labels == number)] for number in (7, 2, 6))
        ranked = np.sort(sign * np.concatenate([ca1, dentate]))
        chance = np.searchsorted(ranked, sign * band).mean() / len(ranked)
        # Moving the label up or down by up to 1 mm shows whether it is centred on the band.
        steps = range(-3, 4)
        means = [sign * values[np.roll(labels == 7, step, 2)].mean() for step in steps]
        shift_mm = steps[np.argmax(means)] * float(stored.header.get_zooms()[2])
        percents = (float(100 * (band.mean() / other.mean() - 1)) for other in (ca1, dentate))
        yield f"{contrast} {hemi}", *percents, float(chance), shift_mm
        if (contrast, hemi) == ("T2w", "R"):
            image = Image(labels, stored.affine)
            side = Segmentation(hemi, image.with_data(labels > 0), image, SUBFIELDS | {8: "Cyst"})
            layers_figure(Image(scan.get_fdata(), scan.affine), side).save(Path("citi168.jpg"))


def _distances_mm(points: np.ndarray, surface: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    """To the nearest of 28 points on each triangle."""
    weights = np.array([(a, b, 6 - a - b) for a in range(7) for b in range(7 - a)]) / 6
    return spatial.KDTree((weights @ surface[triangles]).reshape(-1, 3)).query(points)[0]


def sheet(folder: Path) -> Rows:
    root = real_data() / "hippunfold-output/sub-001"
    yield (
        "Against HippUnfold",
        "to surface, mm",
        "by vertex, mm",
        "thickness r",
        "ratio",
        "curvature ρ",
        "gyrification r",
        "s",
    )
    for hemi in "LR":
        stored = nib.load(next(root.glob(f"anat/*hemi-{hemi}*_dseg.nii.gz")))
        labels = Image(np.asarray(stored.dataobj), stored.affine)
        fitted, seconds = timed(lambda: fit_sheet(labels, SUBFIELDS | {8: "Cyst"}, hemi))  # noqa: B023
        theirs = nib.load(next(root.glob(f"surf/*hemi-{hemi}*_midthickness.surf.gii"))).agg_data(
            "pointset"
        )
        pairs = ((fitted.midthickness, theirs), (theirs, fitted.midthickness))
        gap_mm = np.mean([_distances_mm(*pair, fitted.triangles) for pair in pairs])
        agreement = []
        for item in measure_sheet(fitted):
            name = item.metric.removeprefix("sheet_")
            values = nib.load(next(root.glob(f"surf/*hemi-{hemi}*_{name}.shape.gii"))).agg_data()
            known = np.isfinite(item.values)
            # HippUnfold's curvature has opposite signs on the two sides.
            values = values[known] * np.sign(np.median(values))
            # It also has wild values, up to 65 per mm, so its ranks are compared.
            correlate = stats.spearmanr if name == "curvature" else stats.pearsonr
            agreement.append(float(correlate(item.values[known], values).statistic))
            if name == "thickness":
                agreement.append(float(item.values[known].mean() / values.mean()))
        vertex_mm = np.linalg.norm(fitted.midthickness - theirs, axis=1).mean()
        yield hemi, float(gap_mm), float(vertex_mm), *agreement, seconds


def rescans(folder: Path) -> Rows:
    (folder / "bids").symlink_to(real_data() / "oasis")
    out, _ = run(folder / "bids", *ONLY_LABELS)
    visits = sorted({path.parent for path in out.glob("sub-*/**/anat") if path.is_dir()})
    yield "OASIS: r after removing the mean map", "rescans", "", "other people: mean", "highest"
    for index, metric in enumerate(("thickness", "curvature", "gyrification")):
        maps = np.array(
            [
                np.concatenate(
                    [
                        read_vertex_maps(path)[index].values
                        for path in sorted(visit.glob("anat/*space-sheet*_maps.shape.gii"))
                    ]
                )
                for visit in visits
            ]
        )
        maps = maps[:, np.isfinite(maps).all(axis=0)]
        r = np.corrcoef(maps - maps.mean(axis=0))
        people = [visit.relative_to(out).parts[0] for visit in visits]
        same, other = (
            [
                float(r[a, b])
                for a, b in combinations(range(len(visits)), 2)
                if (people[a] == people[b]) == is_same
            ]
            for is_same in (True, False)
        )
        yield metric, *same, float(np.mean(other)), max(other)


def speed(folder: Path) -> Rows:
    bids = folder / "bids"
    write_scan(bids, "sub-01_T1w", *usual_t1w())
    write_scan(
        bids, "sub-01_T2w", acquire(person(), "t2w", *USUAL_SLAB, T2W_NOISE, 1), USUAL_SLAB[1]
    )
    run(bids, name="warm")
    skips = {"neither": ("--skip", "layers", "sheet"), "layers": ("--skip", "sheet"), "both": ()}
    times = {
        name: run(bids, *flags, "--nprocs", "2", name=name)[1] for name, flags in skips.items()
    }
    yield "--anat-only on 2 cores, with", "s", "CPU s", "over neither"
    for name, measured in times.items():
        yield (
            name,
            measured.seconds,
            measured.cpu_seconds,
            measured.seconds / times["neither"].seconds,
        )
    yield (
        "peak memory with both, GB",
        run(bids, "--nprocs", "2", name="memory", memory=True)[1].peak_gb,
    )


PARTS = {part.__name__: part for part in (slabs, thinning, faults, citi168, sheet, rescans, speed)}

if __name__ == "__main__":
    for chosen in chosen_parts(PARTS, sys.argv[1:]):
        with tempfile.TemporaryDirectory() as scratch:
            show(PARTS[chosen](Path(scratch)))

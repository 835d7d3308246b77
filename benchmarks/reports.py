"""The size and the readiness of the pages in Chromium, and whom qc.html puts first.

``participant`` processes one person of the demo, who has every modality. ``cohort`` gives the 1,000
simulated people of group.py that person's figures and quality measures. ``spoiled`` processes the
ixi heads, and then twice spoils three, which are chosen by their place in the list.
"""

from __future__ import annotations

import argparse
import json
import shutil
import statistics
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from common import HIPPO_BIDS, Rows, chosen_parts, megabytes, real_data, run_measured, show
from group import MAPS, simulate
from playwright.sync_api import Browser, sync_playwright
from scipy import ndimage

from hippo_bids.anatomy import segment_hippocampi
from hippo_bids.core.image import Image, centroid_mm
from hippo_bids.io.formats.images import read_image, write_nifti
from hippo_bids.simulate.cohort_tables import write_cohort_derivatives
from hippo_bids.simulate.demo.cohort import describe_cohort, write_person
from hippo_bids.simulate.demo.head import TissueMaps

# The time from the start of navigation to the first frame that is painted after the page's scripts.
READY = (
    "new Promise(done => requestAnimationFrame(() => setTimeout(() => done(performance.now()))))"
)


@contextmanager
def chromium() -> Iterator[Browser]:
    if not (path := shutil.which("chromium")):
        sys.exit("chromium is not on the PATH.")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path)


def readiness(browser: Browser, path: Path) -> Rows:
    """Medians of three loads, each without a cache. On a busy machine, go by the CPU time."""
    times = []
    for _ in range(3):
        page = browser.new_page(viewport={"width": 1440, "height": 900})
        session = page.context.new_cdp_session(page)
        session.send("Performance.enable")
        page.goto(path.as_uri())
        seconds = page.evaluate(READY) / 1000
        metrics = {m["name"]: m["value"] for m in session.send("Performance.getMetrics")["metrics"]}
        times.append((seconds, metrics["ProcessTime"]))
        page.close()
    seconds, cpu_seconds = map(statistics.median, zip(*times, strict=True))
    yield f"{path.name} ready, s", seconds, "< 2"
    yield f"{path.name} ready, CPU s of its process", cpu_seconds


def demo_person(folder: Path) -> Path:
    bids, out = folder / "demo/bids", folder / "demo/out"
    if not out.exists():
        template = TissueMaps.from_template()
        sides = {hemi: side.segmentation for hemi, side in segment_hippocampi(template.t1w).items()}
        write_person(bids, describe_cohort(bids, 6)[0], template=template, segmentations=sides)
        run_measured([*HIPPO_BIDS, bids, out, "participant", "-w", folder / "demo/work"])
    return out


def participant(folder: Path) -> Rows:
    out = demo_person(folder)
    run_measured([*HIPPO_BIDS, folder / "demo/bids", out, "participant", "--reports-only"])
    text = (out / "sub-01.html").read_text(encoding="utf-8")
    linked = [
        path
        for path in out.glob("sub-01/figures/*.jpg")
        if f'src="sub-01/figures/{path.name}' in text
    ]
    parts = {
        "sub-01.html with its figures, MB": megabytes(out, "sub-01.html")
        + sum(path.stat().st_size for path in linked) / 1e6,
        "the visit's data for the viewer, MB": megabytes(out, "sub-01/figures/*.js"),
        "NiiVue, once a folder, MB": megabytes(out, "figures/*.js"),
    }
    yield from parts.items()
    yield "together, MB", sum(parts.values()), "< 8"
    with chromium() as browser:
        yield from readiness(browser, out / "sub-01.html")


def lend_figures(donor: Path, out: Path) -> None:
    record = (donor / "log/sub-01_record.json").read_text(encoding="utf-8")
    facts = json.loads((donor / "sub-01_desc-regions_stats.json").read_text(encoding="utf-8"))
    generator = np.random.default_rng(0)
    for person in sorted(path for path in out.glob("sub-*") if path.is_dir()):
        for name in ("log", "figures"):
            (person / name).mkdir()
        own = record.replace("sub-01", person.name).replace('"01"', f'"{person.name[4:]}"')
        (person / f"log/{person.name}_record.json").write_text(own, encoding="utf-8")
        for path in donor.glob("figures/*.jpg"):
            (person / "figures" / path.name.replace("sub-01", person.name)).hardlink_to(path)
        person.with_suffix(".html").touch()
        quality = {
            stage: {key: value * (1 + 0.02 * generator.standard_t(4)) for key, value in own.items()}
            for stage, own in facts["Quality"].items()
        }
        sidecar = person / f"{person.name}_desc-regions_stats.json"
        lent = {"Quality": quality, "Warnings": facts["Warnings"]}
        sidecar.write_text(json.dumps(json.loads(sidecar.read_text()) | lent))


def cohort(folder: Path) -> Rows:
    root = folder / "large"
    if not root.exists():
        write_cohort_derivatives(folder / "pool-bids", folder / "pool", MAPS)
        simulate(root, folder / "pool", 1000, 1)
    if not (root / "out/sub-0001/log").exists():
        lend_figures(demo_person(folder) / "sub-01", root / "out")
    run = run_measured([*HIPPO_BIDS, root / "bids", root / "out", "group", "--nprocs", 1])
    yield "the group level of 1,000 people, CPU s", run.cpu_seconds
    with chromium() as browser:
        for name in ("group.html", "qc.html"):
            yield f"{name}, MB", megabytes(root / "out", name), "< 4"
            yield from readiness(browser, root / "out" / name)


def nodding(head: Image) -> Image:
    """A third of k-space, outside its centre, sees the head turned by 5° and shifted."""
    moved = ndimage.shift(ndimage.rotate(head.data, 5, (1, 2), reshape=False, order=1), (0, 1, 1))
    still, other = np.fft.fft(head.data, axis=1), np.fft.fft(moved, axis=1)
    line = np.abs(np.fft.fftfreq(head.data.shape[1], 1 / head.data.shape[1]))
    is_moved = (line > 2) & (line // 4 % 3 == 1)
    return head.with_data(np.abs(np.fft.ifft(np.where(is_moved[:, None], other, still), axis=1)))


def noisy(head: Image) -> Image:
    """Rician noise for a signal-to-noise ratio of about 5 in tissue."""
    level = np.median(head.data[head.data > head.data.mean()]) / 5
    real, imaginary = np.random.default_rng(0).normal(0, level, (2, *head.data.shape))
    return head.with_data(np.hypot(head.data + real, imaginary))


def mislabelled(head: Image) -> Image:
    """A header whose slices are 2.6 mm thick, where they were 2."""
    return Image(head.data, head.affine @ np.diag([1.3, 1, 1, 1]))


def shadowed(head: Image) -> Image:
    """A void, as of dental metal, 25 mm in radius under the left temporal lobe."""
    centre_mm = centroid_mm(segment_hippocampi(head)["L"].segmentation.mask) + np.array(
        [0, 10, -15]
    )
    distance_mm = np.linalg.norm(head.grid.points_mm() - centre_mm, axis=-1)
    return head.with_data(head.data * (1 - np.exp(-((distance_mm / 25) ** 4))))


def wrapped(head: Image) -> Image:
    """The ghost of a failed parallel reconstruction, half as bright as the head."""
    return head.with_data(head.data + 0.5 * np.roll(head.data, head.data.shape[1] // 2, axis=1))


def blurred(head: Image) -> Image:
    """Slices of 6 mm, interpolated back to 2 mm."""
    return head.with_data(ndimage.uniform_filter1d(ndimage.uniform_filter1d(head.data, 3, 2), 3, 2))


# The ranking was developed with the first three in view, and without the others.
SPOILERS: tuple[dict[int, Callable[[Image], Image]], ...] = (
    {14: nodding, 29: noisy, 44: mislabelled},
    {7: shadowed, 22: wrapped, 37: blurred},
)


def rows_of_spoiled(clean: Path, root: Path, spoilers: dict[int, Callable[[Image], Image]]) -> Rows:
    bids, out = root / "bids", root / "out"
    scans = sorted((real_data() / "ixi").glob("sub-*/anat/*_T1w.nii.gz"))
    faults = {scans[place].parts[-3]: spoil.__name__ for place, spoil in spoilers.items()}
    if not root.exists():
        shutil.copytree(real_data() / "ixi", bids, copy_function=shutil.copyfile)
        shutil.copytree(clean, out)
        for place, spoil in spoilers.items():
            head = spoil(read_image(scans[place]).canonical())
            write_nifti(bids.joinpath(*scans[place].parts[-3:]), head)
        options = ["--anat-only", "-w", root / "work", "--participant-label", *faults]
        run_measured([*HIPPO_BIDS, bids, out, "participant", *options])
    for title, options in (("no model", ["--qc-only"]), ("age + sex", [])):
        run_measured([*HIPPO_BIDS, bids, out, "group", *options])
        with chromium() as browser:
            page = browser.new_page()
            page.goto((out / "qc.html").as_uri())
            rows = page.locator(".visit").evaluate_all("rows => rows.map(row => row.id)")
            for name, fault in faults.items():
                status = page.text_content(f"#{name} .who .tag")
                yield f"{title}: row of the {fault} scan ({status})", rows.index(name) + 1, "≤ 5"


def spoiled(folder: Path) -> Rows:
    if not (clean := folder / "ixi").exists():
        options = ["--anat-only", "-w", folder / "ixi-work"]
        run_measured([*HIPPO_BIDS, real_data() / "ixi", clean, "participant", *options])
    for number, spoilers in enumerate(SPOILERS, 1):
        yield from rows_of_spoiled(clean, folder / f"ixi-spoiled-{number}", spoilers)


PARTS = {"participant": participant, "cohort": cohort, "spoiled": spoiled}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(PARTS)} (default: all)")
    parser.add_argument("--keep", type=Path, help="keep the results here, and reuse them")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        for name in chosen_parts(PARTS, arguments.parts):
            show(PARTS[name]((arguments.keep or Path(scratch)).resolve()))


if __name__ == "__main__":
    main()

"""The size and the readiness of the pages in Chromium, and whom qc.html puts first.

``participant`` processes one person of the demo, who has every modality. ``cohort`` gives the 1,000
simulated people of group.py that person's figures and quality measures. ``spoiled`` processes the
ixi heads, three of them spoiled; these were chosen by their place in the list, not by the result.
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
from hippo_bids.core.image import Image
from hippo_bids.io.formats.images import read_image, write_nifti
from hippo_bids.simulate.cohort_tables import write_cohort_derivatives
from hippo_bids.simulate.demo.cohort import describe_cohort, write_person
from hippo_bids.simulate.demo.head import Head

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


def ready_seconds(browser: Browser, path: Path) -> float:
    """The median of three loads, each without a cache."""
    times = []
    for _ in range(3):
        page = browser.new_page(viewport={"width": 1440, "height": 900})
        page.goto(path.as_uri())
        times.append(page.evaluate(READY) / 1000)
        page.close()
    return statistics.median(times)


def demo_person(folder: Path) -> Path:
    bids, out = folder / "demo/bids", folder / "demo/out"
    if not out.exists():
        template = Head.from_template()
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
        yield "sub-01.html ready, s", ready_seconds(browser, out / "sub-01.html")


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
            yield f"{name} ready, s", ready_seconds(browser, root / "out" / name), "< 2"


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


SPOILERS: dict[int, Callable[[Image], Image]] = {14: nodding, 29: noisy, 44: mislabelled}


def spoiled(folder: Path) -> Rows:
    bids, out = folder / "ixi/bids", folder / "ixi/out"
    shutil.rmtree(bids, ignore_errors=True)
    shutil.copytree(real_data() / "ixi", bids, copy_function=shutil.copyfile)
    scans = sorted(bids.glob("sub-*/anat/*_T1w.nii.gz"))
    faults = {scans[place].parts[-3]: spoil.__name__ for place, spoil in SPOILERS.items()}
    for place, spoil in SPOILERS.items():
        write_nifti(scans[place], spoil(read_image(scans[place]).canonical()))
    names = [scan.parts[-3] for scan in scans]
    labels = [name[4:] for name in names if name in faults or not (out / name).exists()]
    options = ["--anat-only", "-w", folder / "ixi/work", "--participant-label", *labels]
    run_measured([*HIPPO_BIDS, bids, out, "participant", *options])
    for title, options in (("no model", ["--qc-only"]), ("age + sex", [])):
        run_measured([*HIPPO_BIDS, bids, out, "group", *options])
        with chromium() as browser:
            page = browser.new_page()
            page.goto((out / "qc.html").as_uri())
            rows = page.locator(".visit").evaluate_all("rows => rows.map(row => row.id)")
            for name, fault in faults.items():
                status = page.inner_text(f"#{name} .who .tag")
                yield f"{title}: row of the {fault} scan ({status})", rows.index(name) + 1, "≤ 5"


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

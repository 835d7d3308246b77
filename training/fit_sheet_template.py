"""Learn how the sheet is folded on average, and where its subfields' borders lie.

Both are smooth splines over the flat mesh, fitted to HippUnfold's surfaces of four MNI templates.
The volume of the layer round them is a mixture of ellipsoids, fitted to its labels.

    python training/fit_sheet_template.py DATA_DIR
"""

import argparse
from dataclasses import asdict
from pathlib import Path

import nibabel as nib
import numpy as np
import torch
from label_maps import read_labels
from scipy import optimize, special
from sklearn.cluster import KMeans
from torch.nn import functional

from hippo_bids.sheet.template import (
    PARAMETERS,
    PYRAMIDAL_SUBFIELDS,
    SPLINES,
    LayerMixture,
    flat_mesh,
    spline_basis,
    surface_basis,
)
from hippo_bids.sheet.untangling import tangled_vertices

BORDER_SPLINES, ELLIPSOIDS = 28, 400
# The faces start a little inside the layer, which keeps the banks of a fold apart.
DEPTH_SHARE = 0.8
BENDING, STEPS = 2.0, 400


def read_templates(folder: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As of a right hippocampus: the mean surfaces, and the layers' points with their subfields."""
    sheets, layers, rng = [], [], np.random.default_rng(0)
    for path in sorted(folder.glob("tpl-MNI*label-hipp_inner.surf.gii")):
        mirror = [-1, 1, 1] if "hemi-L" in path.name else 1
        names = (path.name.replace("inner", name) for name in ("inner", "midthickness", "outer"))
        sheets.append(mirror * np.stack([nib.load(folder / n).agg_data("pointset") for n in names]))
        labels = read_labels(folder / f"{path.name.split('den-')[0]}desc-subfields_dseg.nii.gz")
        voxels = rng.choice(np.argwhere(np.isin(labels.data, list(PYRAMIDAL_SUBFIELDS))), 8000)
        points_mm = labels.grid.to_world(voxels + rng.uniform(-0.5, 0.5, voxels.shape))
        layers.append((mirror * points_mm, labels.data[tuple(voxels.T)]))
    mean = np.mean(sheets, axis=0, dtype=float)
    mean -= mean[1].mean(axis=0)
    aligned = []
    for sheet, (points_mm, _) in zip(sheets, layers, strict=True):
        affine = np.linalg.lstsq(np.c_[sheet[1], np.ones(len(sheet[1]))], mean[1])[0]
        aligned.append(points_mm @ affine[:3] + affine[3])
    return mean, np.vstack(aligned), np.concatenate([subfields for _, subfields in layers])


def fit_mixture(points_mm: np.ndarray, subfields: np.ndarray) -> LayerMixture:
    """Each cluster of k-means becomes the solid ellipsoid that has its covariance."""
    rows = []
    for number in PYRAMIDAL_SUBFIELDS:
        own = points_mm[subfields == number]
        count = round(ELLIPSOIDS * len(own) / len(points_mm))
        clusters = KMeans(count, n_init=1, random_state=0).fit_predict(own)
        for members in (own[clusters == index] for index in range(count)):
            axes_mm = np.linalg.cholesky(5 * np.cov(members.T))
            rows.append((len(members), members.mean(axis=0), axes_mm, number))
    return LayerMixture(*map(np.array, zip(*rows, strict=True)))


def unsoundness(surfaces: torch.Tensor, triangles: torch.Tensor) -> torch.Tensor:
    """A penalty on creases, slivers and leaning columns, which a slight warp would turn over."""
    corners = surfaces[:, triangles]
    sides = corners.roll(1, 2) - corners
    areas = torch.linalg.cross(sides[:, :, 1], sides[:, :, 2])
    normals = functional.normalize(areas, dim=-1, eps=1e-4)
    at_vertices = torch.zeros_like(surfaces).index_add(
        1, triangles.flatten(), normals.repeat_interleave(3, 1)
    )
    evenness = (functional.normalize(at_vertices, dim=-1)[:, triangles] * normals[:, :, None]).sum(
        -1
    )
    columns = corners.diff(dim=0)
    heights = torch.cat(
        [(columns * part[:, :, None]).sum(-1) for part in (normals[:2], normals[1:])]
    )
    uprightness = heights / columns.norm(dim=-1).repeat(2, 1, 1).clamp(min=0.25)
    roundness = areas.norm(dim=-1) / sides.square().sum((2, 3))
    shortfalls = (0.85 - evenness, 0.3 - uprightness, 8 * (0.035 - roundness))
    return sum(shortfall.relu().square().sum() for shortfall in shortfalls)


def fit_surfaces(surfaces: np.ndarray) -> np.ndarray:
    """HippUnfold's surfaces are tangled at their ends, so least squares is only the start."""
    basis, triangles = surface_basis(), flat_mesh().triangles
    along, across = (np.eye(count) for count in SPLINES)
    bending = np.vstack(
        [np.kron(np.diff(along, 2, axis=0), across), np.kron(along, np.diff(across, 2, axis=0))]
    )
    target = surfaces[1] + DEPTH_SHARE * (surfaces - surfaces[1])
    system = basis.T @ basis + BENDING * bending.T @ bending
    fitted = torch.tensor(np.linalg.solve(system, [basis.T @ points for points in target]))
    fitted = fitted.float().requires_grad_()
    design, goal = torch.tensor(basis.toarray()).float().to_sparse(), torch.tensor(target).float()
    optimiser = torch.optim.Adam([fitted], 0, (0.9, 0.99))
    for step in range(STEPS):
        optimiser.param_groups[0]["lr"] = 0.04 * (1 - step / STEPS)
        spline = torch.stack([design @ coefficients for coefficients in fitted])
        misfit = (0.05 + (spline - goal).square().sum(-1)).sqrt().sum()
        optimiser.zero_grad()
        (misfit + 40 * unsoundness(spline, torch.tensor(triangles).long())).backward()
        torch.nn.utils.clip_grad_value_(fitted, 100)
        optimiser.step()
    spline = spline.detach().numpy().astype(float)
    tangled = tangled_vertices(spline, triangles).sum(axis=1)
    print(f"{tangled} tangled, {np.linalg.norm(spline - target, axis=-1).mean(1)} mm off")
    return fitted.detach().numpy()


def fit_borders(subfields: np.ndarray) -> np.ndarray:
    """The place of each border across the sheet, as a spline along it."""
    along, across = flat_mesh().points.T
    basis = spline_basis(along, BORDER_SPLINES)

    def misfit(border: np.ndarray, is_beyond: np.ndarray) -> np.ndarray:
        wrong = special.expit((across - basis @ border) / 0.15) - is_beyond
        return np.concatenate([wrong, 0.1 * np.diff(border)])

    borders = []
    for number in range(1, subfields.max()):
        start = np.full(BORDER_SPLINES, np.quantile(across, np.mean(subfields <= number)))
        borders.append(optimize.least_squares(misfit, start, args=(subfields > number,)).x)
    return np.column_stack(borders)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data_dir", type=Path)
    folder = parser.parse_args().data_dir / "mni-subfields"
    subfields = nib.load(folder / "hemi-R_den-0p5mm_label-hipp_subfields.label.gii").agg_data()
    surfaces, *layer = read_templates(folder)
    np.savez_compressed(
        PARAMETERS,
        surfaces=fit_surfaces(surfaces).astype("f4"),
        borders=fit_borders(subfields.astype(int)).astype("f4"),
        **asdict(fit_mixture(*layer)),
    )


if __name__ == "__main__":
    main()

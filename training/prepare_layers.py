"""Prepare the layered hippocampi from which the layers are learned, and outlines to bend them to.

Each source is a left hippocampus in the layers' box: signed distances from its layers, its
subfields, what each face of it borders on, and the template's intensities round it. Each host is
one of the label boxes, with the warp that bends the template into its outline. Run
prepare_label_boxes.py first.

    python training/prepare_layers.py DATA_DIR WORK_DIR
"""

import argparse
from pathlib import Path

import nibabel as nib
import numpy as np
import torch
from label_maps import read_labels
from nibabel.affines import apply_affine, from_matvec
from prepare_crops import spread_labels
from prepare_label_boxes import CHANNELS, HIPPOCAMPUS
from scipy import ndimage
from scipy.spatial import KDTree
from synthesis.fields import along_axes, blur, box_offsets_mm, move, read, spline_matrix

from hippo_bids.anatomy import segment_hippocampi
from hippo_bids.anatomy.hippocampus_box import place_box
from hippo_bids.anatomy.layer_box import LAYER_TO_BOX
from hippo_bids.anatomy.template import load_template
from hippo_bids.core.image import Image, centroid_mm, nearest_rotation
from hippo_bids.imaging.resample import sample

SOURCE_SHAPE, SOURCE_VOXEL_MM = (120, 160, 100), 0.4
HOST_SHAPE, HOST_VOXEL_MM = (32, 40, 28), 2.0
SOURCE_MAPS = ("whole_mm", "srlm_mm", "dg_mm", "outer", "pial", "ventricular", "fimbria", "t1w")
HOST_TISSUES = {
    "white": ("white",),
    "fluid": ("fluid", "horn", "choroid", "artery", "vein"),
    "deep grey": ("deep grey",),
    "bone": ("bone", "air", "marrow", "muscle"),
}
# The template's fluid, grey and white matter.
T1W_LEVELS = (0.35, 0.7, 0.93)
DG, SRLM, CYST = 6, 7, 8
_PENN_AS_SUBFIELDS = np.array([0, 1, SRLM, 0, 0, 0, 0, CYST, DG])
_TEMPLATE = "mni-subfields/tpl-MNI152NLin2009bSym_hemi-{}_space-T1w_{}"
_POINTS_MM = box_offsets_mm(SOURCE_SHAPE, SOURCE_VOXEL_MM)


def fit_warp(
    moving: torch.Tensor, fixed: torch.Tensor, voxel_mm: float, knot_mm: float, stiffness: float
) -> tuple[torch.Tensor, torch.Tensor]:
    """The affine (3, 4) and knots that take each voxel of ``fixed`` to its place in ``moving``."""
    shape = tuple(fixed.shape[1:])
    counts = [round(size * voxel_mm / knot_mm) + 1 for size in shape]
    knots = torch.zeros(3, *counts, requires_grad=True)
    affine = torch.zeros(3, 4, requires_grad=True)
    optimiser = torch.optim.Adam([knots, affine], 0.3, betas=(0.8, 0.95), eps=1e-6)
    for iteration in range(60):
        optimiser.param_groups[0]["lr"] = 0.3 * min(1, (62 - iteration) / 30)
        points_mm = warped_points(affine, knots * (iteration >= 12), shape, voxel_mm)
        mismatch = (read(moving, points_mm / voxel_mm) - fixed).square().mean()
        roughness = sum(knots.diff(dim=axis).square().mean() for axis in (1, 2, 3))
        optimiser.zero_grad()
        (mismatch + stiffness * roughness).backward()
        optimiser.step()
    return affine.detach(), knots.detach()


def warped_points(
    affine: torch.Tensor, knots: torch.Tensor, shape: tuple[int, ...], voxel_mm: float
) -> torch.Tensor:
    matrices = [spline_matrix(*sizes) for sizes in zip(knots.shape[1:], shape, strict=True)]
    points_mm = box_offsets_mm(shape, voxel_mm) @ (torch.eye(3) + affine[:, :3] / 20) + affine[:, 3]
    return points_mm + along_axes(knots, matrices).permute(1, 2, 3, 0)


def labels_at(labels: Image, points_mm: np.ndarray) -> np.ndarray:
    """The label with the largest interpolated share."""
    window = ndimage.find_objects(ndimage.maximum_filter(labels.data > 0, 5).astype(int))[0]
    labels = labels.crop(window)
    near = sample(labels.with_data(np.ones(labels.data.shape)), points_mm, order=0, fill=0) > 0
    shares = [
        sample(labels.with_data((labels.data == index).astype("f4")), points_mm[near], fill=0)
        for index in range(CYST + 1)
    ]
    found = np.zeros(points_mm.shape[:3], np.uint8)
    found[near] = np.argmax(shares, 0)
    return found


def distance_mm(mask: np.ndarray) -> np.ndarray:
    outside, inside = (ndimage.distance_transform_edt(side) - 0.5 for side in (~mask, mask))
    return ndimage.gaussian_filter(SOURCE_VOXEL_MM * np.where(mask, -inside, outside), 0.8)


def distances_mm(labels: np.ndarray) -> list[np.ndarray]:
    return [distance_mm(mask) for mask in (labels > 0, labels >= SRLM, labels == DG)]


def faces(
    data_dir: Path, hemi: str, from_world: np.ndarray, labels: np.ndarray
) -> list[np.ndarray]:
    """Whether the nearest face is on white matter, the pia, the ventricle or the fimbria.

    It is none of them at the sheet's ends, where the grey matter goes on.
    """
    inner, outer = (
        nib.load(data_dir / _TEMPLATE.format(hemi, f"den-0p5mm_label-hipp_{name}.surf.gii"))
        for name in ("inner", "outer")
    )
    inner, outer = (apply_affine(from_world, s.agg_data("pointset")) for s in (inner, outer))
    flat = nib.load(data_dir / "mni-subfields/tpl-avg_space-unfold_den-0p5mm_midthickness.surf.gii")
    along, across = flat.agg_data("pointset").T[:2]
    fields = nib.load(data_dir / "mni-subfields/hemi-L_den-0p5mm_label-hipp_subfields.label.gii")
    fields, middle = fields.agg_data(), (inner + outer) / 2
    proximal = across.min() if across[fields == 1].mean() < across.mean() else across.max()
    at_end = (abs(across - proximal) < 0.1) | (along < along.min() + 0.1)
    at_end |= along > along.max() - 0.1
    neighbours = KDTree(middle).query(middle[at_end], 25)[1]
    onward = middle[at_end] - middle[neighbours].mean(1)
    onward /= np.linalg.norm(onward, axis=1, keepdims=True)
    beyond = np.vstack([middle[at_end] + mm * onward for mm in (0.3, 1.0)])
    points_mm = _POINTS_MM.numpy()
    dentate = points_mm[labels == DG]
    cloud = [outer, np.vstack([inner, dentate]), beyond]
    nearest = KDTree(np.vstack(cloud)).query(points_mm[::2, ::2, ::2], eps=0.2)[1]
    kind = np.repeat(range(3), [len(points) for points in cloud])[nearest]
    vertex = np.minimum(nearest, len(outer) - 1)
    normal = (outer - inner) / (np.linalg.norm(outer - inner, axis=1, keepdims=True) + 1e-6)
    ventricular = np.clip(1.5 * (normal[:, 2] - 0.8 * normal[:, 0]) + 0.2, 0, 1) * (fields > 1)
    fimbria = (fields >= 4) * np.clip((4 - outer[:, 1]) / 5, 0, 1)
    maps = [kind == 0, kind == 1, ventricular[vertex] * (kind == 0), fimbria[vertex] * (kind == 0)]
    return [ndimage.gaussian_filter(ndimage.zoom(m.astype("f4"), 2, order=1), 1.0) for m in maps]


def template_source(
    data_dir: Path, hemi: str, to_world: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    points_mm = move(_POINTS_MM, to_world).numpy()
    path = data_dir / _TEMPLATE.format(hemi, "desc-subfields_dseg.nii.gz")
    labels = labels_at(read_labels(path), points_mm)
    t1w = sample(load_template(), points_mm, order=3)
    maps = [*distances_mm(labels), *faces(data_dir, hemi, np.linalg.inv(to_world), labels), t1w]
    return np.stack(maps).astype("f4"), labels


def penn_source(
    data_dir: Path, template_maps: np.ndarray, template_labels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The atlas is bent stiffly to the template, which then lends it subfields and surroundings."""
    penn = read_labels(data_dir / "penn-ex-vivo/tpl-upenn_desc-hipptissue_dseg.nii.gz")
    penn = penn.with_data(_PENN_AS_SUBFIELDS[penn.data])
    to_world = from_matvec(np.diag([-0.85, 0.92, 0.8]), centroid_mm(penn.with_data(penn.data > 0)))

    def layers(labels: np.ndarray, sigma_voxels: float) -> torch.Tensor:
        masks = np.stack([labels > 0, labels >= SRLM, labels == DG])
        smooth = blur(torch.tensor(masks).float(), sigma_voxels)
        return torch.nn.functional.avg_pool3d(smooth, 2)

    def points_of(warp: tuple[torch.Tensor, torch.Tensor]) -> torch.Tensor:
        return warped_points(*warp, SOURCE_SHAPE, SOURCE_VOXEL_MM)

    placed = labels_at(penn, move(_POINTS_MM, to_world).numpy())
    stiff = fit_warp(layers(placed, 3), layers(template_labels, 3), 0.8, 10, 6e-4)
    labels = labels_at(penn, move(points_of(stiff), to_world).numpy())
    supple = fit_warp(layers(template_labels, 1.5), layers(labels, 1.5), 0.8, 4, 5e-4)
    voxels = points_of(supple) / SOURCE_VOXEL_MM
    lent = read(torch.tensor(template_maps[3:]), voxels).numpy()
    fields = read(torch.tensor(subfields_of(template_labels))[None], voxels, "nearest")[0].numpy()
    labels = np.where(labels == 1, fields, labels).astype(np.uint8)
    return np.concatenate([np.stack(distances_mm(labels)), lent]).astype("f4"), labels


def subfields_of(labels: np.ndarray) -> np.ndarray:
    return spread_labels(np.where(labels < DG, labels, 0))


def tissue_shares(t1w: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """White matter and fluid in the template."""
    fluid, grey, white = T1W_LEVELS
    return ((t1w - grey) / (white - grey)).clamp(0, 1), ((grey - t1w) / (grey - fluid)).clamp(0, 1)


def save_host(path: Path, template: torch.Tensor, output: Path) -> None:
    shares = torch.tensor(np.load(path)["eighths"]) / 8
    tissues = torch.stack(
        [sum(shares[CHANNELS.index(name)] for name in names) for names in HOST_TISSUES.values()]
    )
    own = blur(torch.cat([shares[[HIPPOCAMPUS]], tissues[:2]]), 1.0)
    fixed = read(own, move(box_offsets_mm(HOST_SHAPE, HOST_VOXEL_MM), LAYER_TO_BOX))
    weights = torch.tensor([2.5, 0.7, 0.5]).reshape(-1, 1, 1, 1)
    warp = fit_warp(weights * template, weights * fixed, HOST_VOXEL_MM, 6, 1.2e-3)
    to_source_mm = warped_points(*warp, HOST_SHAPE, HOST_VOXEL_MM)
    np.savez(output, tissues=blur(tissues, 0.5).movedim(0, -1), to_source_mm=to_source_mm)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data_dir", type=Path)
    parser.add_argument("work_dir", type=Path)
    arguments = parser.parse_args()
    for folder in ("layer-sources", "layer-hosts"):
        (arguments.work_dir / folder).mkdir(exist_ok=True)
    whole = segment_hippocampi(load_template())["L"].segmentation.mask
    to_world = from_matvec(nearest_rotation(place_box(np.eye(4))), centroid_mm(whole))
    to_world = to_world @ LAYER_TO_BOX
    # The template is larger than a person's head.
    to_world[:3, :3] *= 1.05
    sources = {
        "template-L": template_source(arguments.data_dir, "L", to_world),
        "template-R": template_source(arguments.data_dir, "R", np.diag([-1, 1, 1, 1]) @ to_world),
    }
    sources["penn"] = penn_source(arguments.data_dir, *sources["template-L"])
    for name, (maps, labels) in sources.items():
        maps = np.moveaxis(maps, 0, -1)
        path = arguments.work_dir / "layer-sources" / name
        np.savez(path, maps=maps, labels=labels, subfields=subfields_of(labels))

    points_mm = move(box_offsets_mm(tuple(2 * n for n in HOST_SHAPE), 1.0), to_world).numpy()
    mask = torch.tensor(sample(whole.with_data(whole.data.astype("f4")), points_mm, fill=0))
    white, fluid = tissue_shares(torch.tensor(sample(load_template(), points_mm)))
    template = torch.stack([mask, white * (1 - mask), fluid * (1 - mask)]).float()
    template = torch.nn.functional.avg_pool3d(blur(template, 0.8), 2)
    for protocol in ("traced", "freesurfer"):
        for path in sorted((arguments.work_dir / protocol).glob("*.npz")):
            save_host(path, template, arguments.work_dir / f"layer-hosts/{protocol}-{path.stem}")


if __name__ == "__main__":
    main()

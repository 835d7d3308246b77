"""A layered hippocampus in its surroundings: bending it, varying its layers, and painting it."""

from dataclasses import dataclass
from pathlib import Path

import numba
import numpy as np
import torch
from prepare_layers import HOST_VOXEL_MM, SOURCE_VOXEL_MM, T1W_LEVELS, tissue_shares

from hippo_bids.anatomy.layer_box import LAYER_TO_BOX, LAYER_VOXEL_MM
from synthesis.fields import bend, blur, move, smooth_field

Levels = dict[str, float]


@numba.njit(fastmath=True)
def _interpolate(volume: np.ndarray, offsets: np.ndarray, found: np.ndarray) -> None:
    sx, sy, sz, channels = volume.shape
    for n in range(len(offsets)):
        x = min(max(offsets[n, 0] + (sx - 1) / 2, 0), sx - 1.001)
        y = min(max(offsets[n, 1] + (sy - 1) / 2, 0), sy - 1.001)
        z = min(max(offsets[n, 2] + (sz - 1) / 2, 0), sz - 1.001)
        i, j, k = int(x), int(y), int(z)
        a, b, c = np.float32(x - i), np.float32(y - j), np.float32(z - k)
        for m in range(channels):
            low = volume[i, j, k, m] + c * (volume[i, j, k + 1, m] - volume[i, j, k, m])
            up = volume[i, j + 1, k, m]
            low += b * (up + c * (volume[i, j + 1, k + 1, m] - up) - low)
            high = volume[i + 1, j, k, m]
            high += c * (volume[i + 1, j, k + 1, m] - high)
            up = volume[i + 1, j + 1, k, m]
            high += b * (up + c * (volume[i + 1, j + 1, k + 1, m] - up) - high)
            found[m, n] = low + a * (high - low)


def read_maps(volume: np.ndarray, offsets_voxels: torch.Tensor) -> torch.Tensor:
    """As ``fields.read``, for a volume (x, y, z, channel), and several times faster."""
    found = np.empty((volume.shape[-1], offsets_voxels[..., 0].numel()), np.float32)
    _interpolate(volume, offsets_voxels.reshape(-1, 3).contiguous().numpy(), found)
    return torch.from_numpy(found).unflatten(1, offsets_voxels.shape[:-1])


class Source:
    """A layered hippocampus. ``is_imaged`` if its labels were drawn on its own intensities."""

    def __init__(self, path: Path) -> None:
        with np.load(path) as arrays:
            self.maps = np.ascontiguousarray(arrays["maps"])
            fields = torch.tensor(arrays["subfields"]).long() - 1
        self.is_imaged = path.stem.startswith("template")
        whole_mm = torch.tensor(self.maps[..., 0])
        normal = torch.stack(torch.gradient(blur(whole_mm, 4), spacing=SOURCE_VOXEL_MM))
        nearness = torch.exp(-0.5 * (blur(whole_mm, 2).clamp(min=0) / 3).square())
        shares = blur(torch.nn.functional.one_hot(fields).movedim(-1, 0).float(), 1.0)
        coarse = torch.cat([normal * nearness, shares])
        self.normals_and_subfields = coarse.movedim(0, -1).contiguous().numpy()


class Host:
    """Another person's surroundings, and the warp from their outline to the sources'."""

    def __init__(self, path: Path) -> None:
        with np.load(path) as arrays:
            self.tissues = np.ascontiguousarray(arrays["tissues"])
            self.to_source_mm = np.ascontiguousarray(arrays["to_source_mm"])


@dataclass(frozen=True)
class Phantom:
    """Shares of each voxel. ``layers`` follows ``LAYERS``; ``subfields`` is at half resolution."""

    image: torch.Tensor
    layers: torch.Tensor
    subfields: torch.Tensor


def _doubled(coarse: torch.Tensor) -> torch.Tensor:
    """(channel, x, y, z) on a grid twice as fine."""
    return torch.nn.functional.interpolate(coarse[None], scale_factor=2, mode="trilinear")[0]


def _inside(distance_mm: torch.Tensor) -> torch.Tensor:
    return (0.5 - distance_mm / LAYER_VOXEL_MM).clamp_(0, 1)


def _field(rng: np.random.Generator, like: torch.Tensor, spacing_mm: float) -> torch.Tensor:
    return smooth_field(rng, like.shape, spacing_mm / LAYER_VOXEL_MM)[0]


def digitate(rng: np.random.Generator, source: Source, points_mm: torch.Tensor) -> torch.Tensor:
    """Fold the head from side to side, and the underside of the body from front to back."""
    read = read_maps(source.normals_and_subfields, points_mm / SOURCE_VOXEL_MM)
    normal, subiculum, ca1 = read[:3].movedim(0, -1), read[3], read[4]
    x, y, _ = points_mm.unbind(-1)
    phase, strength = smooth_field(rng, x.shape, 9, 2)
    head = ((y - 3) / 5).clamp(0, 1)
    across = x + rng.normal(-0.15, 0.25) * y
    waves = [
        torch.sin(2 * np.pi * position / wavelength_mm + 0.7 * phase + rng.uniform(0, 7))
        for position, wavelength_mm in ((across, rng.uniform(5.5, 10)), (y, rng.uniform(4.5, 8)))
    ]
    upper = (0.55 + 0.7 * normal[..., 2]).clamp(0.25, 1)
    head_mm = rng.uniform(0.1, 1.5) * head * upper * waves[0]
    body_mm = rng.uniform(0, 1.15) * (1 - head) * (ca1 + 0.2 * subiculum) * waves[1]
    body_mm *= (0.8 - 0.6 * normal[..., 2]).clamp(0, 1)
    return points_mm + normal * ((head_mm + body_mm) * (1 + 0.25 * strength))[..., None]


def _add_cysts(
    rng: np.random.Generator, srlm_mm: torch.Tensor, whole_mm: torch.Tensor
) -> torch.Tensor:
    """Remnants of the hippocampal sulcus: small ellipsoids of fluid on the dark band."""
    cysts = torch.zeros_like(srlm_mm)
    places = ((srlm_mm[::2, ::2, ::2] < -0.2) & (whole_mm[::2, ::2, ::2] < -1.7)).nonzero() * 2
    for _ in range(rng.poisson(rng.choice([0.3, 1.5, 5])) if len(places) else 0):
        centre = places[rng.integers(len(places))].numpy() + rng.uniform(-0.5, 0.5, 3)
        radii_mm = min(np.exp(rng.normal(-0.4, 0.35)), 1.5) * np.exp(rng.normal(0, 0.22, 3))
        window = tuple(slice(max(int(at) - 6, 0), int(at) + 7) for at in centre)
        steps = np.indices(cysts[window].shape).T + [part.start for part in window] - centre
        radius = np.linalg.norm(steps * LAYER_VOXEL_MM / radii_mm, axis=-1).T
        cyst = _inside(torch.tensor((radius - 1) * radii_mm.min()).float())
        cysts[window] = torch.maximum(cysts[window], cyst)
    return cysts


def _surroundings(
    rng: np.random.Generator,
    t1w: torch.Tensor,
    host_tissues: torch.Tensor,
    whole_mm: torch.Tensor,
    paleness: torch.Tensor,
    levels: Levels,
) -> tuple[torch.Tensor, torch.Tensor]:
    """The tissue round the hippocampus, and the share of fluid that is to be laid over it.

    They are the template's nearby, where they must fit its layers, and the host's further off.
    """
    white, fluid = tissue_shares(t1w)
    host_white, host_fluid, deep, bone = host_tissues
    reach_mm = rng.uniform(1, 4) if rng.random() < 0.8 else 8
    far = ((whole_mm - reach_mm) / 3).clamp_(0, 1)
    rough = _field(rng, t1w, rng.uniform(2.5, 5))
    white = torch.lerp(white, host_white, far) + rng.uniform(0, 0.13) * rough
    fluid = torch.lerp(1.3 * fluid, host_fluid, far) - rng.uniform(0, 0.15) * rough
    white = (0.5 + rng.uniform(1, 3) * (white - rng.uniform(0.35, 0.6))).clamp_(0, 1)
    fluid = (0.5 + rng.uniform(1.5, 4) * (fluid - rng.uniform(0.35, 0.65))).clamp_(0, 1)
    white = torch.maximum(white, deep * far * rng.uniform(0.2, 0.9))
    white_level = 1 + (1 - levels["grey"]) * rng.uniform(0, 0.2) * _field(rng, t1w, 8)
    away = (whole_mm / rng.uniform(1.5, 6)).clamp_(0, 1)
    paleness = torch.lerp(paleness, torch.tensor(rng.uniform(-0.05, 0.35)), away)
    cortex = levels["grey"] + (1 - levels["grey"]) * paleness
    image = cortex + white * (white_level - cortex)
    return torch.lerp(image, torch.tensor(levels["bone"]), bone * far), fluid


def _fluid_intensity(rng: np.random.Generator, like: torch.Tensor, levels: Levels) -> torch.Tensor:
    """Fluid with the vessels, choroid plexus and flow voids that lie in it."""
    first, second, patches = smooth_field(rng, like.shape, rng.uniform(8, 16), 3)
    grey, wet = levels["grey"], levels["fluid"]
    image = wet + (grey - wet) * (rng.uniform(0, 0.5) * (patches + 0.5)).clamp_(0, 1)
    tubes = (2 - (first.square() + second.square()).sqrt() / rng.uniform(0.08, 0.3)).clamp_(0, 1)
    return torch.lerp(image, torch.tensor(levels[rng.choice(["artery", "vein"])]), tubes)


def _template_image(rng: np.random.Generator, t1w: torch.Tensor, levels: Levels) -> torch.Tensor:
    """The template's own intensities, as another sequence would show them."""
    fluid, grey, white = T1W_LEVELS
    knots = [fluid, rng.uniform(0.5, 0.62), grey, white, 1.2]
    darkest_grey = levels["grey"] + rng.uniform(0.2, 0.7) * (levels["grey"] - 1)
    curve = [levels["fluid"], darkest_grey, levels["grey"], 1, 1 + 0.5 * (1 - levels["grey"])]
    sharpened = t1w + rng.uniform(0, 1.5) * (t1w - blur(t1w, 1.5))
    return torch.from_numpy(np.interp(sharpened, knots, curve)).float()


def make_phantom(
    rng: np.random.Generator, source: Source, host: Host, host_mm: torch.Tensor, levels: Levels
) -> Phantom:
    """``host_mm`` (x, y, z, 3) is where each millimetre of the view lies in the host."""
    source_mm = read_maps(host.to_source_mm, host_mm / HOST_VOXEL_MM).movedim(0, -1)
    source_mm = bend(rng, source_mm, rng.uniform(0.1, 0.65), rng.uniform(4.5, 7))
    source_mm = digitate(rng, source, bend(rng, source_mm, rng.uniform(0, 0.22), 2.5))
    subfields = read_maps(source.normals_and_subfields, source_mm / SOURCE_VOXEL_MM)[3:]
    voxels = _doubled(source_mm.movedim(-1, 0) / SOURCE_VOXEL_MM).movedim(0, -1)
    whole_mm, srlm_mm, dg_mm, outer, pial, ventricular, fimbria, t1w = read_maps(
        source.maps, voxels
    )
    is_real = source.is_imaged and rng.random() < 0.1
    grey, contrast = levels["grey"], 1 - levels["grey"]
    by_subfield = np.stack([rng.uniform(-0.55, 0.8, 5), rng.normal(0, 0.09, 5)])
    by_subfield[1] += [rng.uniform(0, 0.7), 0, 0, 0, rng.uniform(0, 0.2)]
    thinning_mm, paleness = torch.tensordot(torch.tensor(by_subfield).float(), subfields, 1)
    # Myelin changes gradually, so that no edge in the image marks where a subfield ends.
    paleness = blur(paleness, 2) * (1 + 0.3 * smooth_field(rng, paleness.shape, 6)[0])
    thinning_mm, paleness = _doubled(torch.stack([thinning_mm, paleness]))
    if not is_real:
        # Each layer thickens and thins by itself, so that the prior cannot tell its thickness.
        whole_mm += outer * (thinning_mm + rng.uniform(0, 0.22) * _field(rng, t1w, 5))
        srlm_mm += rng.normal(0.03, 0.12) + rng.uniform(0, 0.12) * _field(rng, t1w, 4)
    whole, srlm = _inside(whole_mm), _inside(srlm_mm)
    srlm = torch.minimum(srlm, whole)
    dentate = torch.minimum(_inside(dg_mm - 0.1), whole - srlm)
    if is_real:
        image, cysts = _template_image(rng, t1w, levels), torch.zeros_like(t1w)
    else:
        host_tissues = _doubled(read_maps(host.tissues, move(host_mm, LAYER_TO_BOX)))
        image, fluid = _surroundings(rng, t1w, host_tissues, whole_mm, paleness, levels)
        thickness, width, shade = smooth_field(rng, t1w.shape, 12, 3)
        alveus_mm = rng.uniform(0.25, 1.0) * (1 + 0.3 * thickness) + rng.uniform(0, 1.6) * fimbria
        alveus_mm += (1 - ventricular - fimbria).clamp_(0, 1) * rng.uniform(0.3, 1.2)
        horn_mm = ventricular * (rng.choice([0, 0.5, 1.5, 4]) + 0.7 * width) - 0.3
        cistern_mm = rng.uniform(0, 2) + 0.6 * width
        horn = _inside(whole_mm - alveus_mm - horn_mm) * (3 * ventricular).clamp_(0, 1)
        fluid = torch.maximum(fluid, torch.maximum(horn, pial * _inside(whole_mm - cistern_mm)))
        wet = _fluid_intensity(rng, t1w, levels)
        image = torch.lerp(image, wet, fluid)
        pale = grey + contrast * (rng.uniform(0.6, 1.25) + 0.2 * shade)
        image = torch.lerp(image, pale, outer * _inside(whole_mm - alveus_mm))
        # The molecular layer goes on over the subiculum and the dentate gyrus, where it is thin.
        band = contrast * rng.uniform(0.35, 1.15) * (1 + 0.25 * _field(rng, t1w, 5))
        image = torch.lerp(image, grey + band, pial * _inside(whole_mm - rng.uniform(-0.2, 0.5)))
        own = grey + contrast * (paleness - rng.uniform(0, 0.3) * dentate)
        softness_mm = rng.uniform(0.5, 1.3)
        own += band * (0.5 - (srlm_mm + rng.uniform(-0.05, 0.12)) / softness_mm).clamp_(0, 1)
        image = torch.lerp(image, own, whole)
        # Where the band is thick, the sulcus in its middle may be open.
        sulcus = _inside(srlm_mm + rng.uniform(0.5, 1.3) + 0.2 * width)
        image = torch.lerp(image, wet, sulcus * rng.uniform(0, 0.6))
        cysts = _add_cysts(rng, srlm_mm, whole_mm) * whole
        image = torch.lerp(image, torch.tensor(levels["fluid"]), cysts * rng.uniform(0.5, 1))
    image += contrast * rng.uniform(0, 0.14) * _field(rng, t1w, rng.uniform(1, 3))
    tissue = torch.stack([whole - srlm - dentate, dentate, srlm]) * (1 - cysts / whole.clamp(1e-6))
    return Phantom(image, torch.cat([(1 - whole)[None], tissue, cysts[None]]), subfields)

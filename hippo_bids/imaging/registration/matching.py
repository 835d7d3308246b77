"""Affine matching to a template by local contrast, which bias fields and gain barely change."""

from __future__ import annotations

from itertools import product

import numpy as np
from nibabel.affines import from_matvec
from scipy import fft, ndimage
from scipy.spatial.transform import Rotation

from hippo_bids.core.image import Array, Image, centroid_mm, nearest_rotation
from hippo_bids.core.threads import ordered_map

_SEARCH_STEP_DEGREES = 15
# People nod further than they roll or turn.
_SEARCH_RANGE_DEGREES = np.array([80, 52, 52])
_SEARCH_RADIUS_MM = 102
# Columns: the three small rotations and the three shifts, as the 12 entries of a 3 × 4 affine.
_RIGID_BASIS = np.zeros((12, 6))
_RIGID_BASIS[[9, 2, 4, 3, 7, 11], range(6)] = 1
_RIGID_BASIS[[6, 8, 1], range(3)] = -1


def _read(image: Image, points_mm: Array, transform: Array) -> Array:
    """``imaging.resample.sample`` without its checks, which would triple the time of a search."""
    to_voxel = np.linalg.solve(image.affine, transform)
    voxels = to_voxel[:3, :3] @ points_mm.T + to_voxel[:3, 3:]
    return ndimage.map_coordinates(image.data, voxels, order=1)


def search_poses(
    scan: Image, template: Image, scale: float, count: int, threads: int = 1
) -> list[Array]:
    """The best template-to-world poses over a grid of rotations and, by FFT, all translations."""
    voxel_mm = scan.affine[0, 0]
    side = 2 * int(_SEARCH_RADIUS_MM / voxel_mm) + 1
    padded = [fft.next_fast_len(max(n + side // 4, side), real=True) for n in scan.data.shape]
    spectrum = fft.rfftn(scan.data, padded)
    offsets_mm = voxel_mm * (np.indices((side,) * 3).reshape(3, -1).T - side // 2)
    in_ball = np.linalg.norm(offsets_mm, axis=1) < _SEARCH_RADIUS_MM
    offsets_mm = offsets_mm[in_ball]
    centre_mm = centroid_mm(template)

    def best_position(degrees: Array) -> tuple[float, Array]:
        turned = np.zeros(side**3, np.float32)
        rotation = Rotation.from_rotvec(degrees, degrees=True).as_matrix()
        to_template = from_matvec(rotation.T / scale, centre_mm)
        turned[in_ball] = _read(template, offsets_mm, to_template)
        kernel = fft.rfftn(turned.reshape(side, side, side) / np.linalg.norm(turned), padded)
        correlation = fft.irfftn(spectrum * kernel.conj(), padded)
        peak = np.unravel_index(correlation.argmax(), padded)
        position_mm = scan.grid.to_world((np.array(peak) + side // 2) % padded)
        pose = from_matvec(np.eye(3), position_mm) @ np.linalg.inv(to_template)
        return correlation[peak], pose

    turns = _SEARCH_STEP_DEGREES * np.array(list(product(range(-5, 6), repeat=3)))
    in_range = np.linalg.norm(turns / _SEARCH_RANGE_DEGREES, axis=1) <= 1
    scored = ordered_map(best_position, turns[in_range], threads)
    return [pose for _, pose in sorted(scored, key=lambda item: -item[0])[:count]]


class AffineMatcher:
    """Inverse-compositional Gauss-Newton fit of an affine transform over part of a template.

    ``stiffness`` penalises departure from the starting pose's linear part, so that a small
    region cannot collapse or shear to fit an unusual ventricle.
    """

    def __init__(
        self, template: Image, region: Array, stiffness: float = 0.0, is_rigid: bool = False
    ) -> None:
        self.is_rigid = is_rigid
        self.points_mm = template.grid.to_world(np.argwhere(region))
        centre_mm = self.points_mm.mean(axis=0)
        self.centring = from_matvec(np.eye(3), centre_mm)
        values = template.data[region] - template.data[region].mean()
        self.values = values / np.linalg.norm(values)
        gradient = np.array(np.gradient(template.data, template.affine[0, 0]))[:, region].T
        lever_mm = np.c_[self.points_mm - centre_mm, np.ones(len(values))]
        self.jacobian = (gradient[:, :, None] * lever_mm[:, None]).reshape(-1, 12)
        self.jacobian /= np.linalg.norm(values)
        hessian = self.jacobian.T @ self.jacobian
        self.penalty = stiffness * np.diag(hessian) * np.tile([1, 1, 1, 0], 3)
        basis = _RIGID_BASIS if is_rigid else np.eye(12)
        reduced = basis.T @ (hessian + np.diag(self.penalty)) @ basis
        self.inverse_hessian = basis @ np.linalg.pinv(reduced) @ basis.T

    def _unit_values(self, scan: Image, pose: Array) -> Array:
        seen = _read(scan, self.points_mm, pose)
        seen -= seen.mean()
        return seen / (np.linalg.norm(seen) + 1e-12)

    def correlation(self, scan: Image, pose: Array) -> float:
        return float(self._unit_values(scan, pose) @ self.values)

    def refine(self, scan: Image, start: Array, steps: int = 20) -> Array:
        """A better template-to-world transform near ``start``."""
        change, pose = np.eye(4), start
        for _ in range(steps):
            seen = self._unit_values(scan, pose)
            residual = self.values - seen / max(seen @ self.values, 0.3)
            pull = self.jacobian.T @ residual - self.penalty * (change - np.eye(4))[:3].ravel()
            change = change + change[:, :3] @ (self.inverse_hessian @ pull).reshape(3, 4)
            if self.is_rigid:
                change[:3, :3] = nearest_rotation(change)
            pose = start @ self.centring @ change @ np.linalg.inv(self.centring)
        return pose

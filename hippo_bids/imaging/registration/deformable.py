"""Symmetric diffeomorphic registration within a box, by DIPY."""

from __future__ import annotations

import numpy as np

from hippo_bids.core.image import Array

# At 4, 2 and 1 times the voxel size.
_ITERATIONS = (20, 30, 15)
_WINDOW_RADIUS_VOXELS = 3
_STEP_SMOOTHING_VOXELS = 2.0
_FADE_VOXELS = 6
# The coarsest level must be wider than the correlation window.
FEWEST_VOXELS = 2 ** (len(_ITERATIONS) - 1) * (2 * _WINDOW_RADIUS_VOXELS + 2)


def _faded(field: Array) -> Array:
    """Falling smoothly to zero at the box's faces, so that the warp meets the affine there."""
    for axis, size in enumerate(field.shape[:3]):
        depth = np.minimum(np.arange(size), np.arange(size)[::-1]) / _FADE_VOXELS
        ramp = np.sin(np.pi / 2 * np.minimum(depth, 1)).astype(np.float32)
        field = field * ramp.reshape([-1 if other == axis else 1 for other in range(4)])
    return np.ascontiguousarray(field)


def deform(fixed: Array, moving: Array) -> tuple[Array, Array]:
    """u, with moving(x + u(x)) ≈ fixed(x), and its inverse; in voxels."""
    from dipy.align import VerbosityLevels
    from dipy.align.imwarp import SymmetricDiffeomorphicRegistration
    from dipy.align.metrics import CCMetric
    from dipy.align.vector_fields import invert_vector_field_fixed_point_3d

    metric = CCMetric(3, sigma_diff=_STEP_SMOOTHING_VOXELS, radius=_WINDOW_RADIUS_VOXELS)
    method = SymmetricDiffeomorphicRegistration(metric, level_iters=list(_ITERATIONS), inv_iter=5)
    method.verbosity = VerbosityLevels.NONE  # type: ignore[attr-defined]
    mapping = method.optimize(
        fixed, moving, static_grid2world=np.eye(4), moving_grid2world=np.eye(4)
    )
    forward, guess = _faded(mapping.get_forward_field()), _faded(mapping.get_backward_field())
    backward = invert_vector_field_fixed_point_3d(
        forward, np.eye(4), np.ones(3), 30, 1e-4, start=guess
    )
    return forward, np.asarray(backward)

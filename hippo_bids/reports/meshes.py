"""The borders between groups of vertices."""

from __future__ import annotations

import numpy as np

from hippo_bids.core.image import Array
from hippo_bids.core.surfaces import VertexLabels

_SMALLEST_NAMED_SHARE = 0.03


def border_segments(points: Array, triangles: Array, groups: Array) -> Array:
    """Segments (n, 2, dimensions) that separate the vertices whose ``groups`` differ."""
    members = groups[triangles]
    crossed = members != np.roll(members, 1, axis=1)
    count = crossed.sum(axis=1)

    def midpoints(chosen: Array) -> Array:
        corners = points[triangles[chosen]]
        return (corners + np.roll(corners, 1, axis=1)) / 2

    through = midpoints(count == 2)[crossed[count == 2]].reshape(-1, 2, points.shape[1])
    meeting = midpoints(count == 3)
    centres = np.broadcast_to(meeting.mean(axis=1, keepdims=True), meeting.shape)
    forks = np.stack([meeting, centres], axis=2).reshape(-1, 2, points.shape[1])
    return np.concatenate([through, forks])


def label_places(points: Array, labels: VertexLabels) -> dict[str, Array]:
    """Where to write the name of each label that is large enough to hold it."""
    places = {}
    for key, name in labels.names.items():
        own = points[labels.values == key]
        if len(own) >= _SMALLEST_NAMED_SHARE * len(points):
            places[name] = own[np.linalg.norm(own - np.median(own, axis=0), axis=1).argmin()]
    return places

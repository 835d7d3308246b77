"""The mean of a cohort's connectivity matrices."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hippo_bids.core.image import Array
from hippo_bids.stats.centring import centre_known
from hippo_bids.stats.comparisons import person_means


def mean_percentages(
    matrices: Sequence[tuple[Sequence[str], Array]], people: Array
) -> tuple[list[str], Array]:
    """Each pair's percentage of the streamlines that join two nodes, averaged over people.

    ``matrices`` are symmetric counts with their nodes' names. Each pair is averaged over the
    participants who have it.
    """
    by_size = sorted((own for own, _ in matrices), key=len, reverse=True)
    places = {name: i for i, name in enumerate(dict.fromkeys(n for own in by_size for n in own))}
    shares = np.full((len(matrices), len(places), len(places)), np.nan, np.float32)
    for share, (names, counts) in zip(shares, matrices, strict=True):
        if (total := np.triu(counts).sum()) > 0:
            own = [places[name] for name in names]
            share[np.ix_(own, own)] = 100 * counts / total
    _, known, means = centre_known(person_means(shares.reshape(len(shares), -1), people))
    return list(places), np.where(known.any(axis=0), means, np.nan).reshape(len(places), -1)

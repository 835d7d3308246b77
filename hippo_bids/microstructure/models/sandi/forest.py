"""The random forest of the SANDI toolbox, as Ma et al. 2025 use it, cached as plain arrays."""

from __future__ import annotations

import hashlib
import os
import zipfile
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from hippo_bids import __version__
from hippo_bids.core.gradients import GradientTable
from hippo_bids.core.image import Array
from hippo_bids.core.threads import idle_cpus
from hippo_bids.microstructure.models.sandi.signal import (
    LOWEST,
    PRIOR_SD,
    RANGES,
    draw_from_prior,
    sandi_signal,
)
from hippo_bids.microstructure.rician import rician_mean, rician_sd

TREES = 200
SIMULATIONS = 100_000
_TREES_IN_MEMORY = 20
_LEAST_LEAF_SIZE = 5
_NOISE_LEVELS_PER_OCTAVE = 4


@dataclass(frozen=True, eq=False)
class Forest:
    """The splits of all trees. A child or root c ≥ 0 is a split; otherwise it is leaf −1 − c."""

    roots: Array
    features: Array
    thresholds: Array
    children: Array
    leaves: Array

    def predict(self, means: Array) -> Array:
        """The parameters (voxels, 6) of shell means (voxels, shells), normalised to b=0."""
        inputs = means[:, 1:].astype(np.float32)
        places = np.tile(self.roots, len(inputs))
        moving = np.flatnonzero(places >= 0)
        while len(moving):
            splits = places[moving]
            values = inputs[moving // len(self.roots), self.features[splits]]
            places[moving] = self.children[splits, (values > self.thresholds[splits]).astype(int)]
            moving = moving[places[moving] >= 0]
        votes = self.leaves[-1 - places].reshape(len(inputs), len(self.roots), len(RANGES))
        return LOWEST + votes.mean(axis=1, dtype=float) * PRIOR_SD


def flatten_trees(trees: list[Any], first_split: int = 0, first_leaf: int = 0) -> Forest:
    """The arrays of scikit-learn's ``tree_`` objects, numbered on from earlier ones."""
    parts = []
    for tree in trees:
        is_leaf = tree.children_left < 0
        numbers = np.where(
            is_leaf, -first_leaf - np.cumsum(is_leaf), first_split + np.cumsum(~is_leaf) - 1
        ).astype(np.int32)
        children = np.column_stack([tree.children_left, tree.children_right])
        parts.append(
            Forest(
                numbers[:1],
                tree.feature[~is_leaf].astype(np.uint16),
                tree.threshold[~is_leaf],
                numbers[children[~is_leaf]],
                tree.value[is_leaf, :, 0].astype(np.float16),
            )
        )
        first_split, first_leaf = first_split + np.sum(~is_leaf), first_leaf + np.sum(is_leaf)
    return _join(parts)


def _join(parts: list[Forest]) -> Forest:
    return Forest(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))


def _train(
    shells: GradientTable, counts: Array, noise_sd: Array, seed: int, threads: int
) -> Forest:
    from sklearn.ensemble import RandomForestRegressor

    generator = np.random.default_rng(seed)
    truth = draw_from_prior(SIMULATIONS, generator)
    snr = sandi_signal(shells, truth) / noise_sd
    errors = rician_sd(snr) / np.sqrt(counts) * generator.standard_normal(snr.shape)
    means = (rician_mean(snr) + errors) * noise_sd
    targets = (np.column_stack(list(truth.values())) - LOWEST) / PRIOR_SD
    parts: list[Forest] = []
    for start in range(0, TREES, _TREES_IN_MEMORY):
        with idle_cpus(threads) as cpus:
            regressor = RandomForestRegressor(
                min(_TREES_IN_MEMORY, TREES - start),
                min_samples_leaf=_LEAST_LEAF_SIZE,
                max_features=int(np.ceil((len(shells) - 1) / 3)),
                n_jobs=cpus,
                random_state=int(generator.integers(2**32)),
            ).fit(means[:, 1:] / means[:, :1], targets)
        parts.append(
            flatten_trees(
                [estimator.tree_ for estimator in regressor.estimators_],
                sum(len(part.features) for part in parts),
                sum(len(part.leaves) for part in parts),
            )
        )
    return _join(parts)


def _load(path: Path) -> Forest | None:
    """Load a cached forest; None if the file is missing or fails its checksums."""
    try:
        with path.open("rb") as stream:
            forest = Forest(**np.load(stream, allow_pickle=False))
    except (OSError, ValueError, TypeError, EOFError, zipfile.BadZipFile):
        return None
    return forest


def trained_forest(
    shells: GradientTable,
    counts: Array,
    noise_sd: Array,
    seed: int,
    cache_dir: Path | None,
    threads: int,
) -> Forest:
    """The forest for these shells and their noise over S0, rounded so that visits share it."""
    levels = np.round(np.log2(noise_sd) * _NOISE_LEVELS_PER_OCTAVE)
    timing = np.nan_to_num([shells.big_delta_s[1:], shells.small_delta_s[1:]])
    shells = GradientTable.create(
        np.round(shells.bvals), shells.directions, 1.0, shells.big_delta_s, shells.small_delta_s
    )
    protocol = [array.tolist() for array in (shells.bvals, timing, counts, levels)]
    key = repr([protocol, seed, TREES, SIMULATIONS, __version__, version("scikit-learn")])
    path = cache_dir and cache_dir / f"{hashlib.sha256(key.encode()).hexdigest()[:24]}.npz"
    if path and (forest := _load(path)):
        return forest
    forest = _train(shells, counts, 2 ** (levels / _NOISE_LEVELS_PER_OCTAVE), seed, threads)
    if path:
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_name(f"{path.stem}.{os.urandom(4).hex()}.npz")
        np.savez(partial, **vars(forest))
        partial.replace(path)
    return forest

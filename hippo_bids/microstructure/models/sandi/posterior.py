"""The posterior of SANDI's parameters, by deterministic importance sampling. Nothing is trained.

With radius and diffusivities fixed at one of a few thousand quasi-random nodes, and S0 eliminated,
χ² is a quadratic in the two free fractions. Its minimum over the triangle of valid fractions
sets the number of samples drawn at that node, and its curvature sets their spread.
"""

from __future__ import annotations

import numpy as np
from numba import njit

from hippo_bids.core.gradients import GradientTable
from hippo_bids.core.image import Array
from hippo_bids.microstructure.models.sandi.signal import LOWEST, SPANS, compartment_signals
from hippo_bids.microstructure.rician import FLOOR, rician_sd, signal_of_mean

_NODES = 4096
_DRAWS = 1024
_BINS = 200
_BLOCK_VOXELS = 16
_PAIRS = ((0, 0), (0, 1), (1, 1), (0, 2), (1, 2), (2, 2))
_REACH_SD = 3.5
_NEGLIGIBLE_CHI_SQUARE = 20.0
# The nodes are too far apart to resolve a posterior narrower than this error of a mean allows.
_LEAST_ERROR = 7e-4
# Keeps the quadratic regular where somas and extracellular water decay alike.
_RIDGE = 1e-3
_PLASTIC_NUMBER = 1.324717957244746
# A node represents a cell of parameter space, so no posterior is narrower than that.
_JITTER = (np.arange(_DRAWS) * np.sqrt(2) % 1 - 0.5) / np.cbrt(_NODES)


class Posterior:
    """For one table of shells, b=0 first, with ``counts`` volumes in each."""

    def __init__(self, shells: GradientTable, counts: Array) -> None:
        from scipy.stats import qmc

        self._counts = counts
        self._nodes = qmc.Sobol(3, scramble=False).random(_NODES) + 0.5 / _NODES
        soma, neurite, extra = compartment_signals(
            shells, *(LOWEST[3:] + self._nodes * SPANS[3:]).T
        )
        atoms = [(soma - extra).T, (neurite - extra).T, extra.T]
        self._atoms = np.stack(atoms, axis=1).copy()
        self._products = np.hstack([atoms[j] * atoms[k] for j, k in _PAIRS]).copy()

    def summarise(self, means: Array, noise_sd: Array) -> dict[str, Array]:
        """``mean``, ``sd``, ``p05``, ``p95`` (voxels, 6) and the best fit's ``residual``.

        ``means`` (voxels, shells) are mean magnitudes over that at b=0, ``noise_sd`` likewise.
        """
        signals, errors = self._gaussian_likelihood(means, noise_sd)
        precisions = errors**-2
        along = precisions * signals / np.linalg.norm(signals / errors, axis=1, keepdims=True)
        summaries, best = np.empty((len(signals), 4, 6)), np.empty((len(signals), 3))
        grams, overlaps = (
            np.empty((_BLOCK_VOXELS, 6 * _NODES)),
            np.empty((_BLOCK_VOXELS, 3 * _NODES)),
        )
        for start in range(0, len(signals), _BLOCK_VOXELS):
            block, size = (
                slice(start, start + _BLOCK_VOXELS),
                min(_BLOCK_VOXELS, len(signals) - start),
            )
            np.matmul(precisions[block], self._products, out=grams[:size])
            np.matmul(along[block], self._atoms.reshape(len(self._counts), -1), out=overlaps[:size])
            _sample(
                grams, overlaps, self._nodes, len(self._counts) - 1, summaries[block], best[block]
            )
        soma, neurite, extra = self._atoms[:, :, best[:, 0].astype(int)].transpose(1, 0, 2)
        fitted = (best[:, 1] * soma + best[:, 2] * neurite + extra).T
        return {
            "mean": LOWEST + summaries[:, 0] * SPANS,
            "sd": summaries[:, 1] * SPANS,
            "p05": LOWEST + summaries[:, 2] * SPANS,
            "p95": LOWEST + summaries[:, 3] * SPANS,
            "residual": np.sqrt(np.mean((signals - fitted) ** 2, axis=1)),
        }

    def _gaussian_likelihood(self, means: Array, noise_sd: Array) -> tuple[Array, Array]:
        """Centre and half width of the true signals within one standard error of each mean."""
        snr = np.maximum(means / noise_sd, FLOOR)
        error = rician_sd(signal_of_mean(snr)) / np.sqrt(self._counts)
        low, high = signal_of_mean(snr - error) * noise_sd, signal_of_mean(snr + error) * noise_sd
        s0 = (low + high)[:, :1]
        return (low + high) / s0, np.maximum((high - low) / s0, _LEAST_ERROR)


@njit(cache=True, nogil=True, error_model="numpy")
def _sample(
    grams: Array, overlaps: Array, nodes: Array, shell_count: int, summaries: Array, best: Array
) -> None:
    """Fill in means, SDs and quantiles, scaled to 0–1, and the best node with its fractions.

    ``grams`` holds the weighted products of the atoms, ``overlaps`` their components along the
    measured signal. A free S0 absorbs any residual in that direction, so it is projected out. That
    leaves χ² = ss·s² + 2 sn·s·n + nn·n² + 2 se·s + 2 ne·n + ee in fsoma s and fneurite n.
    """
    minima, draws, shares = np.empty((3, _NODES)), np.empty((7, _DRAWS)), np.empty(_NODES)
    for voxel in range(len(summaries)):
        forms, along = grams[voxel].reshape(6, _NODES), overlaps[voxel].reshape(3, _NODES)
        for row, (j, k) in enumerate(_PAIRS):
            ridge = _RIDGE if j == k else 0.0
            for node in range(_NODES):
                forms[row, node] += ridge - along[j, node] * along[k, node]
        winner = _minimise(forms, minima)
        best[voxel, 0] = winner
        best[voxel, 1], best[voxel, 2] = minima[1, winner], minima[2, winner]
        least, total = minima[0, winner], 0.0
        # Where the model fits worse than noise explains, the misfit counts as further noise.
        variance = max(1.0, least / shell_count)
        for node in range(_NODES):
            surplus = (minima[0, node] - least) / variance
            shares[node] = np.exp(-surplus / 2) if surplus < _NEGLIGIBLE_CHI_SQUARE else 0.0
            total += shares[node]
        node, reached = 0, shares[0]
        for draw in range(_DRAWS):
            while reached < (draw + 0.5) / _DRAWS * total:
                node += 1
                reached += shares[node]
            fsoma, fneurite, weight = _draw_fractions(forms, minima, node, draw, variance)
            draws[0, draw], draws[1, draw], draws[2, draw] = fsoma, fneurite, 1 - fsoma - fneurite
            for k in range(3):
                draws[3 + k, draw] = min(max(nodes[node, k] + _JITTER[draw], 0.0), 1.0)
            draws[6, draw] = weight
        _summarise(draws, summaries[voxel])


@njit(cache=True, nogil=True, fastmath={"contract"}, error_model="numpy")
def _minimise(forms: Array, minima: Array) -> int:
    """Each node's minimum χ² on the triangle, and its fractions; returns the best node."""
    winner = 0
    for node in range(_NODES):
        ss, sn, nn = forms[0, node], forms[1, node], forms[2, node]
        se, ne, ee = forms[3, node], forms[4, node], forms[5, node]
        # The best fsoma inside, on the edge fneurite = 0 and on the edge fextra = 0.
        inside = (sn * ne - nn * se) / (ss * nn - sn**2)
        without_extra = (nn - sn + ne - se) / (ss - 2 * sn + nn)
        least = best_soma = best_neurite = np.inf
        for unbounded in (inside, -se / ss, without_extra):
            s = min(max(unbounded, 0.0), 1.0)
            n = min(max(-(ne + sn * s) / nn, 0.0), 1 - s)
            chi_square = s * (ss * s + 2 * (sn * n + se)) + n * (nn * n + 2 * ne) + ee
            if chi_square < least:
                least, best_soma, best_neurite = chi_square, s, n
        minima[0, node], minima[1, node], minima[2, node] = least, best_soma, best_neurite
    for node in range(_NODES):
        if minima[0, node] < minima[0, winner]:
            winner = node
    return winner


@njit(cache=True, nogil=True, fastmath={"contract"}, error_model="numpy")
def _draw_fractions(
    forms: Array, minima: Array, node: int, draw: int, variance: float
) -> tuple[float, float, float]:
    """Evenly spread fsoma and fneurite from where a node's likelihood matters, and their weight."""
    ss, sn, nn = forms[0, node], forms[1, node], forms[2, node]
    se, ne, ee = forms[3, node], forms[4, node], forms[5, node]
    first, second = 0.5 + draw / _PLASTIC_NUMBER, 0.5 + draw / _PLASTIC_NUMBER**2

    reach = _REACH_SD * np.sqrt(variance * nn / (ss * nn - sn**2))
    low = max(minima[1, node] - reach, 0.0)
    soma_width = min(minima[1, node] + reach, 1.0) - low
    s = low + (first - np.floor(first)) * soma_width

    centre = -(ne + sn * s) / nn
    reach = np.sqrt((min(max(centre, 0.0), 1 - s) - centre) ** 2 + _REACH_SD**2 * variance / nn)
    low = max(centre - reach, 0.0)
    neurite_width = min(centre + reach, 1 - s) - low
    n = low + (second - np.floor(second)) * neurite_width

    chi_square = s * (ss * s + 2 * (sn * n + se)) + n * (nn * n + 2 * ne) + ee
    return (
        s,
        n,
        soma_width * neurite_width * np.exp((minima[0, node] - chi_square) / (2 * variance)),
    )


@njit(cache=True, nogil=True, error_model="numpy")
def _summarise(draws: Array, summary: Array) -> None:
    histogram = np.empty(_BINS)
    for parameter in range(6):
        histogram[:] = 0.0
        total = first_moment = second_moment = 0.0
        for draw in range(_DRAWS):
            value, weight = draws[parameter, draw], draws[6, draw]
            histogram[min(max(int(value * _BINS), 0), _BINS - 1)] += weight
            total += weight
            first_moment += weight * value
            second_moment += weight * value**2
        mean = first_moment / total
        summary[0, parameter] = mean
        summary[1, parameter] = np.sqrt(abs(second_moment / total - mean**2))
        for row, probability in ((2, 0.05), (3, 0.95)):
            index, missing = 0, probability * total
            while index < _BINS - 1 and histogram[index] < missing:
                missing -= histogram[index]
                index += 1
            summary[row, parameter] = (index + missing / histogram[index]) / _BINS

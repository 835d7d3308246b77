"""The tissues of a head, and their intensities in a random sequence."""

import numpy as np

SEQUENCES = ("T1w", "enhanced", "T2w", "FLAIR", "random")
# The range of each tissue's intensity, with white matter at 1: T1w, T2w, FLAIR.
_RANGES = {
    "air": ((0, 0.03), (0, 0.05), (0, 0.05)),
    "white": ((1, 1), (1, 1), (1, 1)),
    "grey": ((0.5, 0.88), (1.15, 1.8), (1.08, 1.55)),
    "fluid": ((0.05, 0.45), (2.1, 4.5), (0.05, 0.6)),
    "choroid": ((0.35, 0.75), (1.2, 2.6), (0.7, 1.7)),
    "lesion": ((0.5, 0.95), (1.1, 2.3), (1.1, 2.1)),
    "artery": ((0.1, 1.4), (0.05, 0.7), (0.05, 0.7)),
    "vein": ((0.2, 0.8), (0.1, 1.5), (0.1, 1.0)),
    "dura": ((0.15, 0.6), (0.3, 2.2), (0.1, 0.8)),
    "bone": ((0.02, 0.25), (0.02, 0.35), (0.02, 0.3)),
    "marrow": ((0.15, 1.6), (0.2, 1.8), (0.15, 1.5)),
    "muscle": ((0.35, 0.85), (0.3, 0.9), (0.35, 1.0)),
    "fat": ((0.6, 2.8), (0.4, 3.0), (0.3, 2.4)),
    "skin": ((0.3, 1.4), (0.3, 1.6), (0.3, 1.4)),
    "mucosa": ((0.3, 0.9), (0.8, 3.0), (0.6, 1.8)),
    "eye": ((0.1, 0.4), (2.1, 4.5), (0.05, 0.6)),
}
_ENHANCED = {
    "grey": (0.62, 0.93),
    "choroid": (1.0, 2.2),
    "artery": (0.8, 3.0),
    "vein": (1.2, 3.0),
    "dura": (0.3, 1.3),
    "mucosa": (1.0, 2.5),
}
_SPIN_ECHO = {"grey": (0.84, 0.97), "fluid": (0.3, 0.6), "choroid": (0.6, 0.9)}
_DEPARTURES = {"enhanced": _ENHANCED, "spin echo": _SPIN_ECHO}
_COLUMNS = {"T1w": 0, "enhanced": 0, "spin echo": 0, "T2w": 1, "FLAIR": 2}
_LEAST_CONTRAST = 0.1


def random_intensities(rng: np.random.Generator, sequence: str) -> dict[str, float]:
    """An intensity for each tissue; "deep grey" lies between grey and white matter."""
    if sequence == "random":
        levels = {name: rng.uniform(0, 2) for name in _RANGES} | {"air": 0.0, "white": 1.0}
        levels["bone"] *= 0.3
        while min(np.diff(sorted(levels[n] for n in ("white", "grey", "fluid")))) < _LEAST_CONTRAST:
            levels |= {"grey": rng.uniform(0.4, 1.8), "fluid": rng.uniform(0, 3)}
    else:
        ranges = {name: row[_COLUMNS[sequence]] for name, row in _RANGES.items()}
        ranges |= _DEPARTURES.get(sequence, {})
        levels = {name: rng.uniform(*limits) for name, limits in ranges.items()}
    levels["deep grey"] = 1 + rng.uniform(0.3, 0.85) * (levels["grey"] - 1)
    return levels

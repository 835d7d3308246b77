"""When a segmentation should not be trusted."""

from __future__ import annotations

from dataclasses import dataclass

from hippo_bids.core.notes import Note

_LEAST_AGREEMENT = 0.88
_LEAST_MATCH = 0.35
_LEAST_COVERAGE = 0.97
_MOST_DETACHED = 0.1
_LEAST_BRIGHTNESS = 0.33
MOST_MOTION = 0.3
# From severe atrophy to the largest healthy hippocampi.
_VOLUME_RANGE_MM3 = (1200, 6500)
_NOTABLE_ASYMMETRY = 0.25
_IMPLAUSIBLE_ASYMMETRY = 0.7


@dataclass(frozen=True)
class Quality:
    """Quality measures of one hippocampus's segmentation.

    Attributes
    ----------
    agreement
        The mean Dice of the network's augmented predictions with their consensus.
    match
        The correlation of the surrounding anatomy with the registered template.
    coverage
        The fraction of the expected hippocampus that lies in the field of view.
    detached
        The fraction of the prediction that was disconnected from the rest, and was dropped.
    brightness
        The median intensity, on a scale with CSF at about 0.2 and nearby tissue at 1. It detects a
        CSF-filled cavity that was labelled as hippocampus.
    motion
        The probability, from 0 to 1, that motion artefacts make the scan unusable.
    """

    agreement: float
    match: float
    coverage: float
    detached: float
    brightness: float
    motion: float = 0.0

    @property
    def score(self) -> float:
        """1 at best. Match, brightness and motion count only when they are beyond their limits."""
        localised = min(1.0, max(0.0, self.match / _LEAST_MATCH))
        is_tissue = min(1.0, self.brightness / _LEAST_BRIGHTNESS)
        is_still = min(1.0, (1 - self.motion) / (1 - MOST_MOTION))
        is_whole = self.coverage * (1 - self.detached)
        return self.agreement * localised * is_tissue * is_still * is_whole


def asymmetry(left: float, right: float) -> float:
    """The asymmetry index, 2 (left − right) / (left + right)."""
    return 2 * (left - right) / (left + right)


def judge_hippocampus(hemi: str, quality: Quality, volume_mm3: float) -> list[Note]:
    """A flag that gives every reason to distrust this side, if there is any."""
    low, high = _VOLUME_RANGE_MM3
    checks = {
        f"the scan has severe motion artefacts (probability {quality.motion:.2f})": (
            quality.motion <= MOST_MOTION
        ),
        f"only about {quality.coverage:.0%} of it was scanned": quality.coverage >= _LEAST_COVERAGE,
        f"the surrounding anatomy correlates with the template by only {quality.match:.2f}": (
            quality.match >= _LEAST_MATCH
        ),
        f"the test-time augmentations agree by a Dice of only {quality.agreement:.2f}": (
            quality.agreement >= _LEAST_AGREEMENT
        ),
        f"{quality.detached:.0%} of it lay in disconnected components": quality.detached
        <= _MOST_DETACHED,
        f"its intensity is close to that of CSF ({quality.brightness:.2f} relative to nearby "
        "tissue)": (quality.brightness >= _LEAST_BRIGHTNESS),
        f"its volume of {volume_mm3:.0f} mm³ is outside {low} to {high}": low <= volume_mm3 <= high,
    }
    reasons = "; ".join(reason for reason, passed in checks.items() if not passed)
    text = f"The segmentation is unreliable: {reasons}. Look at its overlay."
    return [Note("flag", text, hemi, code="segmentation-doubtful")] if reasons else []


def judge_asymmetry(left_mm3: float, right_mm3: float) -> list[Note]:
    """Sclerosis gives real asymmetry, so only an extreme one is flagged, on the smaller side."""
    difference = abs(asymmetry(left_mm3, right_mm3))
    text = (
        f"The two hippocampi differ in volume by {difference:.0%} of their mean. "
        "Check in the overlays that this is anatomy and not a failed segmentation."
    )
    if difference > _IMPLAUSIBLE_ASYMMETRY:
        return [Note("flag", text, "L" if left_mm3 < right_mm3 else "R", code="asymmetry")]
    return [Note("warning", text, code="asymmetry")] if difference > _NOTABLE_ASYMMETRY else []

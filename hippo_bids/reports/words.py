"""Metrics, regions, units and numbers as a paper writes them."""

from __future__ import annotations

import math
from collections.abc import Sequence

from hippo_bids.core.regions import SIDE_NAMES
from hippo_bids.io.formats.tsv import MISSING

SIDES = {"mean": "mean of both sides", **SIDE_NAMES, MISSING: "no side"}
SIDES |= {"ipsi": "ipsilateral", "contra": "contralateral"}
STAGE_TITLES = {
    "inputs": "Inputs",
    "anatomy": "Segmentation",
    "diffusion": "Diffusion",
    "microstructure": "Microstructure",
    "tractography": "Connectivity",
    "vessels": "Vessels",
    "imported": "Imported maps",
    "shape": "Shape",
    "unfold": "Unfolded maps",
    "sheet": "Sheet",
    "spaces": "Template spaces",
    "measures": "Regional measures",
}
_METRICS = {
    "volume": "volume",
    "asymmetry": "volume asymmetry",
    "icv": "intracranial volume",
    "t1w_t2w_ratio": "T1w/T2w ratio",
    "t2": "T2",
    "r2star": "R2*",
    "susceptibility": "susceptibility",
    "fvd": "micro-vessel density",
    "fvd_arteries": "arterial density",
    "fvd_veins": "venous density",
    "vessel_distance": "distance to a vessel",
    "vessel_length_density": "vessel length density",
    "node_strength": "node strength",
    "connectivity_ap_gradient": "head-to-tail connectivity gradient",
    "pathway_mossy": "mossy-fibre streamline count",
    "pathway_schaffer": "Schaffer-collateral streamline count",
    "pathway_perforant": "perforant-path streamline count",
    "qball_gfa": "generalised FA",
    "thickness": "thickness",
    "thickness_superior": "superior thickness",
    "thickness_inferior": "inferior thickness",
    "curvature_superior": "superior curvature",
    "curvature_inferior": "inferior curvature",
    "gyrification": "gyrification",
    "width": "width",
    "axis_length": "long-axis length",
    "axis_curvature": "long-axis curvature",
    "length_medial": "medial length",
    "length_lateral": "lateral length",
}
_FAMILIES = {"tensor": "tensor", "dki": "DKI", "noddi": "NODDI", "sandi": "SANDI", "qti": "QTI"}
_FAMILIES |= {"hippunfold": "HippUnfold", "sheet": "sheet"}
_MEMBERS = {name: name.upper() for name in ("fa", "md", "ad", "rd")} | {
    "mk": "mean kurtosis",
    "ak": "axial kurtosis",
    "rk": "radial kurtosis",
    "ufa": "µFA",
    "cmd": "size variance",
    "icvf": "neurite density",
    "isovf": "free-water fraction",
    "statvf": "stationary fraction",
    "od": "orientation dispersion",
    "fsoma": "soma fraction",
    "fneurite": "neurite fraction",
    "fextra": "extracellular fraction",
    "rsoma": "soma radius",
    "din": "neurite diffusivity",
    "de": "extracellular diffusivity",
    **{name: name for name in ("thickness", "curvature", "gyrification")},
}
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def metric_name(metric: str) -> str | None:
    """The name of a built-in metric in words; None for any other."""
    for ending, form in (("_tissue_weighted", "tissue-weighted {}"), ("_change", "change in {}")):
        if metric.endswith(ending) and (name := metric_name(metric.removesuffix(ending))):
            return form.format(name)
    family, _, member = metric.partition("_")
    if family in _FAMILIES and member in _MEMBERS:
        return f"{_FAMILIES[family]} {_MEMBERS[member]}"
    return _METRICS.get(metric)


def metric_title(metric: str, acq: str | None = None) -> str:
    """The metric's name, capitalised unless the user chose it."""
    name = metric_name(metric)
    title = name[0].upper() + name[1:] if name else metric
    return title if acq in (None, MISSING) else f"{title} ({acq})"


def metric_label(metric: str, acq: str) -> str:
    """The metric's label, as in the tables."""
    return metric if acq == MISSING else f"{metric} ({acq})"


def unit_label(unit: str) -> str:
    """The unit for display; empty for a dimensionless number."""
    if unit in ("1", MISSING):
        return ""
    named = {"um": "µm", "1/mm": "mm⁻¹", "1/s": "s⁻¹"}
    return named.get(unit) or unit.replace("^2", "²").replace("^3", "³")


def with_unit(title: str, unit: str) -> str:
    return f"{title} ({unit})" if unit else title


def power_of_ten(power: int) -> str:
    return "10" + str(power).translate(_SUPERSCRIPTS)


def shortened(text: str, length: int) -> str:
    text = "".join(character if character.isprintable() else " " for character in text)
    return text if len(text) <= length else text[: length - 1] + "…"


def decimal(value: float, places: int) -> str:
    """Format a number with a true minus sign, and with no sign if it rounds to zero."""
    return f"{value:z,.{places}f}".replace("-", "−") if math.isfinite(value) else MISSING


def alike(values: Sequence[float], digits: int = 3, least_order: int = -4) -> tuple[list[str], str]:
    """Round numbers to the precision of the first, and factor out any common power of ten.

    They are written in full down to ten to the ``least_order``.
    """
    sizes = [abs(value) for value in values if math.isfinite(value) and value]
    order = math.floor(math.log10(max(sizes[0], max(sizes) / 10))) if sizes else 0
    power = 0 if least_order <= order <= 6 else order
    places = max(0, digits - 1 - order + power)
    texts = [decimal(value / 10.0**power, places) for value in values]
    return texts, f"× {power_of_ten(power)}" if power else ""


def number(value: float, digits: int = 3) -> str:
    (text,), power = alike([value], digits)
    return f"{text} {power}".strip() if value else "0"


def p_value(p: float, name: str = "p") -> str:
    if not math.isfinite(p):
        return f"{name} {MISSING}"
    if p < 0.001:
        return f"{name} < 0.001"
    return f"{name} = {p:.3f}" if p < 0.1 else f"{name} = {p:.2f}"


def counted(count: int, noun: str, plural: str | None = None) -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"

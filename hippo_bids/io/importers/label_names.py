"""What the name of a label says: its side, its standard region and its part of the long axis."""

from __future__ import annotations

import re
from dataclasses import dataclass

from hippo_bids.core.regions import PARTS, SUBFIELDS, WHOLE

_SIDE_WORDS = {"left": "L", "lh": "L", "l": "L", "right": "R", "rh": "R", "r": "R"}
_SIDE_PATTERNS = (
    r"(?i)(?<![a-z0-9])(left|right|lh|rh)(?![a-z0-9])",
    r"^([Ll]eft|[Rr]ight)(?=[A-Z])",
    r"(?<=[a-z0-9])(Left|Right)$",
    r"(?i)^([lr])(?=[-_. ])",
    r"(?i)(?<=[-_. (])([lr])\)?$",
)
_SYNONYMS = {
    WHOLE: "hippocampus hippocampi hipp hippo hc hpc wholehippocampus",
    "Sub": "subiculum",
    **{f"CA{number}": f"cornuammonis{number}" for number in range(1, 5)},
    "CA2/3": "ca23 ca2ca3",
    "DG": "dentategyrus dentate gcdg gcmldg",
    "SRLM": "srlmordarkband darkband srslsm stratumradiatumstratumlacunosumstratummoleculare",
    "presubiculum": "presub",
    "parasubiculum": "parasub",
    "molecular_layer": "molecularlayerhp",
    "HATA": "hippocampalamygdaloidtransitionarea hippocampusamygdalatransitionarea",
    "fimbria": "",
    "alveus": "",
    "fissure": "hippocampalfissure hippocampalsulcus",
    "Cyst": "cysts",
    "ERC": "entorhinal entorhinalcortex ec",
}
_BACKGROUND = ("background", "clearlabel", "unknown", "bg")
# Neighbours that hippocampal atlases label too, and that no whole hippocampus includes.
_OUTSIDE = re.compile(
    r"amyg|cyst|fissure|sulcus|rhinal|cortex|ventric|vessel|mening|plexus|thalam|fornix"
    r"|(para|peri|extra) ?hipp|cingul|fusiform|temporal ?pole|\b(ba|br|a) ?3[56][a-d]?\b"
    r"|indusium|putamen|caudate|pallid|accumbens|cerebell|mamm?illary|area ?3[56]|hippo ?sul"
    r"|white ?matter|\b(erc|ec|prc|phc|phg|csf|cs|ots|col ?sul|ot ?sul|misc|dura|wm|pial?)\b"
)


@dataclass(frozen=True)
class Meaning:
    """``in_whole`` is None when the name does not say whether it is part of the hippocampus."""

    region: str
    hemi: str | None = None
    part: int = 0
    in_whole: bool | None = None


def _key(name: str) -> str:
    return re.sub(r"[\W_]+", "", name.casefold())


_STANDARD = {
    key: region
    for region in (*SUBFIELDS.values(), *_SYNONYMS)
    for key in (_key(region), *_SYNONYMS.get(region, "").split())
}


def _split_side(name: str) -> tuple[str, str | None]:
    for pattern in _SIDE_PATTERNS:
        if match := re.search(pattern, name):
            before, after = name[: match.start()], name[match.end() :]
            rest = (before.rstrip("(") + after.lstrip("-_. )")).strip("-_., ")
            return rest or WHOLE, _SIDE_WORDS[match[1].lower()]
    return name, None


def interpret(name: str) -> Meaning | None:
    """The meaning of a label's name; None for the background. Unknown names are kept."""
    if _key(name) in _BACKGROUND:
        return None
    region, hemi = _split_side(name.strip())
    words = re.findall(r"[^\W_]+", region.casefold())
    part = next((index for index, word in PARTS.items() if word in words), 0)
    structure = "".join(word for word in words if word != PARTS.get(part))
    standard = _STANDARD.get(structure)
    if part and (standard == WHOLE or structure in ("", "hp", "hippocampal")):
        return Meaning(PARTS[part], hemi, part, in_whole=True)
    if standard and not part:
        region = standard
    is_neighbour = not standard and _OUTSIDE.search(" ".join(words))
    if is_neighbour or standard in ("fissure", "Cyst", "ERC"):
        return Meaning(region, hemi, part, in_whole=False)
    is_hippocampal = standard or re.search(r"hippocamp|^ca$|^ca\d", structure)
    return Meaning(region, hemi, part, in_whole=True if is_hippocampal else None)

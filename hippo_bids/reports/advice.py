"""What to do about a flag or a warning, by its code."""

from __future__ import annotations

_EXCLUDE = "fail it in qc.html"
_MEND = "Correct the file that is named, and run the participant level again."
_BY_CODES = {
    "segmentation-doubtful": "Look at the outlines. If they are wrong, use another scan or give "
    "your own labels with --derivatives.",
    "hippocampus-not-found": "Look at the localisation. Use a scan that shows this side, or give "
    "your own labels with --derivatives.",
    "asymmetry": (
        "Compare the two outlines with the anatomy. If one misses tissue or leaks into its "
        f"neighbours, {_EXCLUDE}. A hippocampus that is truly small needs no action."
    ),
    "icv-doubtful icv-missing": (
        "Check the green outline of the localisation. A group model that includes icv leaves out "
        "this visit's volumes and other sizes."
    ),
    "label-cut outside-field-of-view partial-coverage": (
        "Check how much of the hippocampus the scan missed. The group level leaves out values "
        "whose coverage is below --min-coverage."
    ),
    "label-malformed labels-off-tissue labels-placed-by-header": (
        "Look at the outlines. If they do not follow the anatomy, correct the labels and run again."
    ),
    "labels-one-side labels-unknown": "If that is not what you meant, check the names in the "
    "labels' table.",
    "layers-unused layers-partial": (
        "Look at the high-resolution scan. Subfields that were labelled without it are less "
        "accurate, and the group level warns if the visits differ in this respect."
    ),
    "layers-faint": "Check in the figure of the layers that the SRLM lies on the dark band.",
    "sheet-misfit": (
        "Look at the subfields beneath the sheet. Its measures and its maps are left out; the "
        "volumes remain valid if the labels are right."
    ),
    "ex-vivo-segmentation": "Look at the outlines closely, or give your own labels.",
    "contrast-agent": "Check that the outlines leave out the bright choroid plexus, or choose an "
    "unenhanced scan with --bids-filter-file.",
    "run-left-out": "Check that both runs show this person.",
    "header-mirrored": "Confirm left and right against the scanner's own images before comparing "
    "the sides.",
    "voxel-size-conflict voxel-size-repaired": (
        "Check the voxel size against the protocol, since every volume depends on it. Converting "
        "the DICOM files again usually fixes it."
    ),
    "file-not-bids input-unusable map-unusable echo-unusable sidecar-value-unusable bvec-lengths "
    "qsiprep-bvec readout-conflict scan-order-unknown gradient-table-misfit": _MEND,
    "coregistration-doubtful coregistration-unverified": (
        "Watch the coregistration figure alternate between the images. If the anatomy moves under "
        f"the outline, {_EXCLUDE} for this stage."
    ),
    "template-misregistered": (
        "Watch the figure alternate between the scan and the template, and do not use the files "
        "in that space if the anatomy moves. The regional measures do not depend on it."
    ),
    "distortion-uncorrected field-map-missing field-map-unusable field-map-mismatch "
    "field-sign-reversed reverse-polarity-doubtful": "Check that the b=0 image follows the "
    "reference's edges at the hippocampus. If not, check the field map and the phase encoding in "
    "the sidecars.",
    "eddy-uncorrected coil-uncorrected motion-uncorrected": (
        "Look for blur in the corrected boxes. Supply the missing input, if you have it."
    ),
    "much-motion dwi-repaired dwi-beyond-repair b0-doubtful": "Look for stripes and blur in the "
    f"corrected boxes. If they remain, {_EXCLUDE} for the stage diffusion.",
    "zero-filled real-valued-dwi": (
        "Compare these maps only with scans that were reconstructed in the same way."
    ),
    "diffusivity-implausible model-misfit unfitted-voxels": "Look at the maps and their residual, "
    "and check the b-values and the coregistration.",
    "echo-times-differ": "Give a spin-echo series that covers this hippocampus.",
    "no-connections": "Look at the streamlines, and check the gradient table.",
    "phase-alternating phase-filtered phase-nonlinear phase-ramps phase-rough": (
        "Look at the susceptibility map. Export the unfiltered, coil-combined phase, or run "
        "without the phase."
    ),
    "phase-sign-unknown": "If veins are dark in the susceptibility map, give --phase-sign.",
    "vessel-density-implausible": "Compare the coloured vessels with the dark lines beside them.",
    "shape-misfit shape-repaired shape-orientation vertices-implausible": (
        "Look at the model and at the label beneath it. The volumes remain valid if the label is "
        "right; otherwise fail that side in qc.html."
    ),
    "no-change-maps": "Correct the first visit's problem if you need vertex-wise change maps.",
}
_BY_CODE = {code: text for codes, text in _BY_CODES.items() for code in codes.split()}
_BY_LEVEL = {
    "error": "Fix the cause and run the same command again; finished stages are reused.",
    "flag": "Look at this stage's figures. The group level leaves these results out.",
    "warning": f"Look at this stage's figures, and {_EXCLUDE} if they are wrong.",
}


def has_advice(code: str) -> bool:
    return code in _BY_CODE


def advice(level: str, code: str | None) -> str:
    return _BY_LEVEL[level] if level == "error" else _BY_CODE.get(code or "", _BY_LEVEL[level])

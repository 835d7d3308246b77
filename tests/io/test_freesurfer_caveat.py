"""A label file travels without its report, so its sidecar must say that CA3 includes CA2."""

import json

import nibabel as nib
import numpy as np

from hippo_bids.core.visit_id import VisitId
from hippo_bids.simulate.bids import write_dataset, write_scan
from hippo_bids.simulate.shape import crescent


def test_every_sidecar_of_subfields_has_the_caveat(hippo_bids, tmp_path):
    mask = crescent(6.0)
    is_anterior = mask.grid.points_mm()[..., 1] > 0
    labels = (mask.data * np.where(is_anterior, 239, 238)).astype(np.int32)
    write_dataset(tmp_path / "bids")
    write_scan(tmp_path / "bids", VisitId("01"), "anat", "T2w", mask.with_data(50.0 + labels))
    (mri := tmp_path / "freesurfer/sub-01/mri").mkdir(parents=True)
    nib.save(nib.MGHImage(labels, mask.affine), mri / "rh.hippoAmygLabels-T1.v22.mgz")
    options = ["--anat-only", "-d", f"freesurfer={tmp_path / 'freesurfer'}", "--nprocs", 1]
    hippo_bids(tmp_path / "bids", tmp_path / "out", "participant", *options)

    has_caveat = {}
    for path in tmp_path.glob("out/sub-01/anat/*_dseg*.json"):
        description = json.loads(path.read_text()).get("Description", "")
        has_caveat[path.name.partition("desc-")[2].partition("_")[0]] = "CA2" in description
    assert has_caveat == {
        "subfields": True,
        "armm": True,
        "unfolded": True,
        "parts": False,
        "lamellae": False,
    }

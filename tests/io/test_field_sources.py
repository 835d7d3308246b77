"""Which field a diffusion series gets, from the files of a dataset."""

import nibabel as nib
import numpy as np
import pytest

from hippo_bids.io.bids.fieldmaps import choose_field_map
from hippo_bids.io.bids.voxels import read_measured_field

AP = {"PhaseEncodingDirection": "j-", "TotalReadoutTime": 0.05}
PA = AP | {"PhaseEncodingDirection": "j"}
DWI = "sub-01/dwi/sub-01_dir-AP_dwi"


def add(dataset, name, sidecar, volumes=()):
    folder = {"epi": "fmap", "bold": "func"}.get(name.rpartition("_")[2], "dwi")
    dataset.image(f"sub-01/{folder}/sub-01_{name}.nii.gz", np.ones((4, 5, 6, *volumes), np.int16))
    dataset.write(f"sub-01/{folder}/sub-01_{name}.json", sidecar)


def choice(dataset, **options):
    visit = dataset.visit(**options)
    notes = list(visit.notes)
    chosen = choose_field_map(visit.dwi, visit.fieldmaps, notes)
    return chosen and chosen.name.removeprefix("sub-01_").removesuffix(".nii.gz"), notes


def warnings(notes):
    return [note.code for note in notes if note.level == "warning"]


@pytest.mark.parametrize("sidecar", ["sub-01/func/sub-01_task-rest_bold", "task-rest_bold"])
def test_a_bold_runs_map_is_not_the_series(dataset, said, sidecar):
    dataset.dwi(DWI, sidecar=AP)
    own = PA | {"B0FieldIdentifier": "rest", "B0FieldSource": "rest"}
    add(dataset, "dir-PA_epi", own)
    add(dataset, "task-rest_bold", {})
    assert choice(dataset)[0] == "dir-PA_epi"
    dataset.write(f"{sidecar}.json", {"B0FieldSource": ["rest"]})
    chosen, notes = choice(dataset)
    assert chosen is None and "belongs to sub-01_task-rest_bold" in said(notes)
    add(dataset, "dir-PA_epi", own | {"IntendedFor": "dwi/sub-01_dir-AP_dwi.nii.gz"})
    assert choice(dataset)[0] == "dir-PA_epi"


def test_the_map_of_a_series_that_is_filtered_out_is_not_the_others(dataset):
    dataset.dwi(DWI, sidecar=AP)
    dataset.dwi("sub-01/dwi/sub-01_acq-slab_dwi", sidecar=AP | {"B0FieldSource": "slab"})
    add(dataset, "dir-PA_epi", PA | {"B0FieldIdentifier": "slab"})
    only = dataset.write("code/filter.json", {"dwi": {"acquisition": None}})
    assert choice(dataset, bids_filter_file=only)[0] is None


def test_another_modalitys_damaged_sidecar_costs_a_warning(dataset):
    dataset.dwi(DWI, sidecar=AP)
    add(dataset, "dir-PA_epi", PA | {"B0FieldIdentifier": "rest"})
    add(dataset, "task-rest_bold", "{")
    chosen, notes = choice(dataset)
    assert (chosen, warnings(notes)) == ("dir-PA_epi", ["sidecar-value-unusable"])


def test_the_anchors_own_map_serves_runs_that_ask_for_two(dataset):
    for run, name in ((1, "z"), (2, "a")):
        dataset.dwi(f"sub-01/dwi/sub-01_run-{run}_dwi", sidecar=AP | {"B0FieldSource": name})
        add(dataset, f"acq-{name}_dir-PA_epi", PA | {"B0FieldIdentifier": name})
    chosen, notes = choice(dataset)
    assert (chosen, warnings(notes)) == ("acq-z_dir-PA_epi", ["field-map-mismatch"])


def test_shims(dataset, said):
    dataset.dwi(DWI, sidecar=AP | {"ShimSetting": [2027, -5895, 43]})
    other, paired = PA | {"ShimSetting": [2027, -5946, 43]}, {"IntendedFor": f"bids::{DWI}.nii.gz"}
    add(dataset, "acq-a_dir-PA_epi", other)
    chosen, notes = choice(dataset)
    assert chosen is None and "ShimSetting" in said(notes)
    add(dataset, "acq-a_dir-PA_epi", other | paired)
    chosen, notes = choice(dataset)
    assert (chosen, warnings(notes)) == ("acq-a_dir-PA_epi", ["field-map-mismatch"])
    for same in ([2027.0, "-5895", 43], [1, 2], "n/a", None):
        add(dataset, "acq-b_dir-PA_epi", PA | paired | {"ShimSetting": same})
        chosen, notes = choice(dataset)
        assert (chosen, warnings(notes)) == ("acq-b_dir-PA_epi", [])


def test_a_pair_of_sbrefs_serves_the_series_that_asks_for_it(dataset):
    dataset.dwi(DWI, sidecar=AP)
    for name, keys in (("dir-AP", AP), ("dir-PA", PA), ("dir-PA_part-phase", PA)):
        add(dataset, f"{name}_sbref", keys | {"B0FieldIdentifier": "sb"})
    assert dataset.visit().fieldmaps == ()
    dataset.write(f"{DWI}.json", AP | {"B0FieldSource": "sb"})
    chosen, notes = choice(dataset)
    assert (chosen, warnings(notes), len(dataset.visit().fieldmaps)) == ("dir-PA_sbref", [], 2)


@pytest.mark.parametrize("series", [DWI, "sub-01/dwi/sub-01_dwi"], ids=["beside", "inherited"])
@pytest.mark.parametrize(("volumes", "merged"), [((), 2), ((1,), 2), ((3,), 1)])
def test_a_reverse_b0_needs_no_gradient_files(dataset, said, series, volumes, merged):
    dataset.dwi(series, sidecar=AP)
    add(dataset, "dir-PA_dwi", PA, volumes)
    chosen, notes = choice(dataset)
    assert chosen and "treated as b=0" in said(notes)
    assert len(dataset.visit().dwi) == merged


@pytest.mark.parametrize(("keys", "volumes"), [(AP, ()), (PA, (7,))], ids=["same polarity", "long"])
def test_any_other_series_needs_them(dataset, keys, volumes):
    dataset.dwi(DWI, sidecar=AP)
    add(dataset, "acq-other_dwi", keys, volumes)
    assert "no .bval and no .bvec" in dataset.problem("dwi")
    dataset.write("sub-01/dwi/sub-01_acq-other_dwi.bval", "0 " * max((1, *volumes)))
    assert [scan.gradients.is_b0.all() for scan in dataset.visit().dwi] == [True, False]


def test_a_real_siemens_phase_difference_is_read_in_radians(dataset, real_data):
    dataset.dwi(DWI, sidecar=AP)
    for source in (real_data / "phasediff").glob("*.*"):
        dataset.write(f"sub-01/fmap/sub-01_{source.name}", source.read_bytes())
    visit = dataset.visit()
    field = read_measured_field(choose_field_map(visit.dwi, visit.fieldmaps, []), [])
    stored = nib.as_closest_canonical(nib.load(real_data / "phasediff/phasediff.nii.gz"))
    np.testing.assert_allclose(field.image.data, stored.get_fdata() * np.pi / 4096, atol=1e-5)
    assert field.echo_spacing_s == pytest.approx(0.00246)

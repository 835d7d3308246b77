import json

import nibabel as nib
import numpy as np
import pytest

from hippo_bids.io.discovery import find_participants, find_visits
from hippo_bids.settings import Settings
from hippo_bids.settings.general import InputOptions, StepOptions


class Dataset:
    """Files written without the package's own writers, so that the readers meet foreign ones."""

    def __init__(self, root):
        self.root = root
        self.write("dataset_description.json", {"Name": "Test", "BIDSVersion": "1.10.0"})

    def _place(self, name):
        path = self.root / name
        path.parent.mkdir(parents=True, exist_ok=True)
        return path

    def write(self, name, content):
        text = json.dumps(content) if isinstance(content, dict) else content
        self._place(name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return self.root / name

    def image(self, name, data=None, affine=None):
        data = np.ones((4, 5, 6), np.int16) if data is None else data
        kind = nib.MGHImage if str(name).endswith(".mgz") else nib.Nifti1Image
        image = kind(data, np.diag([-2.0, 2, 2, 1]) if affine is None else affine)
        nib.save(image, self._place(name))
        return self.root / name

    def dwi(self, stem, bvals=(0, 1000, 1000, 1000), bvecs=None, sidecar=None, affine=None):
        """Volume i holds the value i. By default b=0 has no vector and all others differ."""
        if bvecs is None:
            bvecs = np.random.default_rng(0).normal(size=(len(bvals), 3))
            bvecs *= (np.array(bvals) > 0)[:, None] / np.linalg.norm(bvecs, axis=1)[:, None]
        np.savetxt(self._place(f"{stem}.bval"), [bvals], fmt="%g")
        np.savetxt(self._place(f"{stem}.bvec"), np.transpose(bvecs))
        if sidecar:
            self.write(f"{stem}.json", sidecar)
        data = np.ones((4, 5, 6, 1), np.float32) * np.arange(len(bvals), dtype=np.float32)
        return self.image(f"{stem}.nii.gz", data, affine)

    def settings(self, steps=None, **options):
        inputs, steps = InputOptions(**options), StepOptions(**(steps or {}))
        return Settings(self.root, self.root.parent / "out", inputs=inputs, steps=steps)

    def participants(self, **options):
        return find_participants(self.settings(**options))

    def visits(self, subject="01", **options):
        return find_visits(self.settings(**options), subject)

    def visit(self, **options):
        """The only visit, which must have no problem."""
        (visit,) = self.visits(**options)
        assert visit.problems == ()
        return visit

    def problem(self, field, **options):
        """The message of the only problem."""
        (visit,) = self.visits(**options)
        ((found, message),) = visit.problems
        assert found == field
        return message


@pytest.fixture(scope="session")
def new_dataset(tmp_path_factory):
    """Every dataset lies under a hidden folder with spaces, accents and a misleading name."""
    return lambda: Dataset(tmp_path_factory.mktemp("io") / ".étude [1]_ses-9_acq-x" / "données")


@pytest.fixture
def empty(new_dataset):
    return new_dataset()


@pytest.fixture
def dataset(empty):
    """One participant with a T1w."""
    empty.image("sub-01/anat/sub-01_T1w.nii.gz")
    return empty


@pytest.fixture(scope="session")
def said():
    """The notes of a visit, or a list of notes, as one text."""
    return lambda notes: " ".join(f"{n.level}: {n.text}" for n in getattr(notes, "notes", notes))

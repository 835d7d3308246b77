import json
import runpy
import subprocess
import tomllib

import pytest
import yaml

from hippo_bids import __version__


def test_the_boutiques_descriptor_is_current(repository):
    generator = runpy.run_path(repository / "scripts/write_boutiques.py")
    committed = json.loads((repository / "boutiques.json").read_text("utf-8"))
    assert committed == generator["describe"](), "Run `make boutiques`"
    kinds = {entry["id"]: (entry["type"], entry.get("list")) for entry in committed["inputs"]}
    assert [kinds[name] for name in ("bids_dir", "nprocs", "anat_only", "skip")] == [
        ("File", None),
        ("Number", None),
        ("Flag", None),
        ("String", True),
    ]


def test_the_citation_names_this_version(repository):
    citation = yaml.safe_load((repository / "CITATION.cff").read_text("utf-8"))
    assert citation["version"] == __version__


def test_the_image_is_given_every_file_that_the_package_needs(repository):
    project = tomllib.loads((repository / "pyproject.toml").read_text("utf-8"))["project"]
    allowed = (repository / ".dockerignore").read_text().split()
    copied = (repository / "Dockerfile").read_text().split()
    for name in (project["readme"], *project["license-files"]):
        assert f"!{name}" in allowed and name in copied


@pytest.mark.parametrize("working", ["docker", "podman", "buildah"])
def test_the_image_is_built_by_the_engine_that_works(repository, stand_in, monkeypatch, working):
    monkeypatch.delenv("ENGINE", raising=False)
    engines = ("docker", "podman", "buildah")
    calls = {name: stand_in(name, f"exit {int(name != working)}") for name in engines}
    subprocess.run([repository / "scripts/container", "build"], check=True)
    builds = {name for name in engines for call in calls[name]() if call != ["info"]}
    assert builds == {working}
    assert f"VERSION={__version__}" in calls[working]()[-1]

import itertools
import json
import re

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hippo_bids.core.errors import InputError
from hippo_bids.core.image import Image
from hippo_bids.core.regions import Segmentation
from hippo_bids.io.formats.tck import open_tck
from hippo_bids.io.pathways import read_pathways
from hippo_bids.tractography import (
    Connectome,
    Pathway,
    PathwayFilter,
    Streamlines,
    connectome_nodes,
)
from hippo_bids.tractography.connectome import regional_values
from hippo_bids.tractography.nodes import split_name
from hippo_bids.tractography.pathways import PathwayUnavailableError

HEAD, BODY, TAIL = 18, 8, 1


def strips(*names, outside=()):
    """Region i is the strip x = i. From the back: 4 mm of tail, 9 of body and 7 of head."""
    labels = np.zeros((len(names) + 1, 20, 1), dtype=np.int32)
    labels += np.arange(len(labels), dtype=np.int32)[:, None, None]
    numbered = dict(enumerate(names, start=1))
    inside = np.isin(labels, [number for number in numbered if numbered[number] not in outside])
    return Segmentation("L", Image(inside, np.eye(4)), Image(labels, np.eye(4)), numbered)


def lines(*paths):
    return Streamlines.from_list([np.array([(x, y, 0.0) for x, y in path]) for path in paths])


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("CA1_head", ("CA1", "head")),
        ("CA2/CA3 (Body)", ("CA2/CA3", "body")),
        ("Tail of dentate gyrus", ("dentate gyrus", "tail")),
        ("CA1Head", ("CA1", "head")),
        ("tail", ("hippocampus", "tail")),
        ("forehead detail", ("forehead detail", None)),
    ],
)
def test_names_give_their_part(name, expected):
    assert split_name(name) == expected


def test_nodes_are_split_unless_their_name_has_a_part():
    nodes = connectome_nodes(strips("CA1", "DG_head", "CA1"))
    assert nodes.names == ("CA1_head", "CA1_body", "CA1_tail", "DG_head")
    assert nodes.image.data[3, :, 0].tolist() == [3] * 4 + [2] * 9 + [1] * 7
    assert connectome_nodes(strips("CA1", "DG"), split=False).names == ("CA1", "DG")
    assert connectome_nodes(strips("hippocampus"), split=False).names == ("head", "body", "tail")


def test_given_parts_win_and_empty_nodes_stay():
    plain = strips("CA1")
    all_body = plain.mask.with_data(2 * plain.mask.data.astype(int))
    nodes = connectome_nodes(Segmentation("L", plain.mask, plain.labels, plain.names, all_body))
    assert nodes.piece_voxel_counts().tolist() == [0, 20, 0]
    rows = regional_values(Connectome(nodes), plain.mask.data, "L")
    assert [row.region for row in rows] == ["hippocampus", "CA1_body", "CA1"]


def test_labels_that_lie_across_the_head_are_not_given_a_front():
    plain = strips("CA1", "DG")
    images = [Image(image.data, np.eye(4)[[1, 0, 2, 3]]) for image in (plain.mask, plain.labels)]
    assert connectome_nodes(Segmentation("L", *images, plain.names)).names == ("CA1", "DG")


def test_counts_strength_and_gradient_by_hand():
    segmentation = strips("CA1", "DG", "ERC", outside=["ERC"])
    connectome = Connectome(connectome_nodes(segmentation, split=False))
    batch = lines(
        [(1, HEAD), (2, HEAD)],
        [(2, HEAD), (2, HEAD - 3), (1, HEAD - 3)],
        [(3, HEAD), (2, HEAD)],
        [(1, TAIL), (2, TAIL)],
        [(1, HEAD), (2, BODY), (1, TAIL)],
        [(1, BODY), (0, BODY)],
        [(1, BODY), (9, BODY)],
    )
    assert connectome.add(batch).tolist() == [True] * 4 + [False] * 3
    connectome.add(lines())
    assert connectome.counts.tolist() == [[0, 3, 0], [3, 0, 1], [0, 1, 0]]
    assert connectome.length_normalised[1].tolist() == [2.25, 0, 1]

    measured = np.ones(segmentation.mask.data.shape, dtype=bool)
    values = {(r.region, r.metric): r.value for r in regional_values(connectome, measured, "L")}
    assert values["DG", "node_strength"] == 4
    assert values["hippocampus", "node_strength"] == 7
    head, tail = 5 / 14, 2 / 8
    gradient = values["hippocampus", "connectivity_ap_gradient"]
    assert gradient == pytest.approx((head - tail) / (head + tail))


def test_traversed_regions_are_all_joined_once():
    segmentation = strips("CA1", "SRLM", "DG")
    connectome = Connectome(connectome_nodes(segmentation, split=False), traversed=True)
    connectome.add(lines([(1, HEAD), (2, HEAD), (1, BODY), (3, BODY)], [(2, HEAD), (3, HEAD)]))
    assert connectome.counts.tolist() == [[0, 1, 1], [1, 0, 2], [1, 2, 0]]
    rows = regional_values(connectome, segmentation.mask.data, "L")
    assert [row.value for row in rows if row.metric == "node_strength"] == [8, 2, 3, 3]


def test_a_slab_lowers_coverage_and_gives_no_false_zero():
    nodes = connectome_nodes(strips("CA1"))
    measured = nodes.piece_image.grid.points_mm()[..., 1] >= 4
    rows = {row.region: row for row in regional_values(Connectome(nodes), measured, "L")}
    assert rows["CA1_head"].coverage == 0.8
    assert rows["CA1_tail"].coverage == 0
    assert np.isnan(rows["CA1_tail"].value)
    assert {row.metric for row in rows.values()} == {"node_strength"}


@given(st.lists(st.text("oSWEX", min_size=1, max_size=14) | st.just("EoWSSWE"), max_size=30))
def test_selection_agrees_with_a_regular_expression(words):
    nodes = connectome_nodes(strips(*"SWEX"), split=False)
    chooser = PathwayFilter(Pathway("p", "p", ["S"], ["E"], [["W"]], ["X"]), nodes)
    paths = [[("oSWEX".index(letter), BODY) for letter in word] for word in words]
    selected = chooser.select(lines(*paths)).to_list()
    passage = re.compile("S[^XW]*W[^XE]*E+")
    matches = [passage.search(word) or passage.search(word[::-1]) for word in words]
    spelled = ["".join("oSWEX"[int(x)] for x in line[:, 0]) for line in selected]
    assert spelled == [match[0] for match in matches if match]


def test_a_passage_never_spans_two_streamlines():
    nodes = connectome_nodes(strips("DG", "CA3"))
    chooser = PathwayFilter(Pathway("p", "p", ["dg"], ["CA3 body"]), nodes)
    assert len(chooser.select(lines([(1, BODY)] * 2, [(2, BODY)] * 2, [(1, BODY), (2, HEAD)]))) == 0
    assert chooser.select(lines([(2, BODY), (1, HEAD)])).points[:, 0].tolist() == [1, 2]


def test_a_stretch_shorter_than_a_streamline_may_be_is_dropped():
    chooser = PathwayFilter(Pathway("p", "p", ["a"], ["b"]), connectome_nodes(strips("a", "b")), 2)
    grazing, crossing = [(0, TAIL), (1, BODY), (2, BODY), (9, BODY)], [(1, BODY), (2, HEAD)]
    assert chooser.select(lines(grazing, crossing)).points[:, 1].tolist() == [BODY, HEAD]


def test_built_in_pathways_find_their_regions_or_say_what_is_missing():
    perforant, mossy, schaffer = (Pathway(**fields) for fields in read_pathways())
    standard = connectome_nodes(strips("Sub", "CA1", "CA3", "DG"), split=False)
    assert PathwayFilter(mossy, standard).regions == [["DG"], ["CA3"]]
    assert PathwayFilter(schaffer, standard).excluded == ["Sub", "DG"]
    with pytest.raises(PathwayUnavailableError, match=r"lack entorhinal cortex$"):
        PathwayFilter(perforant, standard)
    names = ("Entorhinal cortex head", "subicular_complex_body", "DG-tail")
    found = PathwayFilter(perforant, connectome_nodes(strips(*names))).regions
    assert tuple(itertools.chain(*found)) == names


def test_a_users_file_adds_and_replaces_pathways(tmp_path):
    path = tmp_path / "pathways.json"
    own = {"Start": "CA1", "Waypoints": ["a", ["b", "c"]], "End": "subiculum"}
    path.write_text(json.dumps({"Mossy": own, "output": own}))
    definitions = read_pathways(path)
    assert [one["label"] for one in definitions] == ["perforant", "Mossy", "schaffer", "output"]
    assert definitions[1]["waypoints"] == (("a",), ("b", "c"))
    assert definitions[1]["end"] == ("subiculum", "Sub")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ({}, "defines 0 pathways"),
        ({"a": ["DG", "CA3"]}, "a is not a pathway"),
        ({"a": {"Start": "DG"}}, "End of a is missing"),
        ({"a": {"Start": 3, "End": "DG"}}, "Start of a is 3"),
        ({"a": {"Start": "DG", "End": "CA3", "Via": "CA4"}}, "unknown key 'Via'"),
        ({"a/b": {"Start": "DG", "End": "CA3"}}, "cannot be part of a file name"),
    ],
)
def test_a_faulty_definition_names_the_file_and_the_cause(tmp_path, content, cause):
    path = tmp_path / "pathways.json"
    path.write_text(json.dumps(content))
    with pytest.raises(InputError, match=f"pathways.json: .*{cause}"):
        read_pathways(path)


@pytest.mark.parametrize("batches", [0, 2])
def test_nibabel_reads_what_was_written_in_batches(tmp_path, batches):
    batch = lines([(1, 2), (3, 4.5)], [(5, 6), (7, 8), (-9, 10)])
    with open_tck(tmp_path / "a.tck", 0.25) as writer:
        writer.append(lines().points, lines().counts)
        for _ in range(batches):
            writer.append(batch.points, batch.counts)
        assert not (tmp_path / "a.tck").exists()
    loaded = nib.streamlines.load(tmp_path / "a.tck")
    assert int(loaded.header["count"]) == 2 * batches
    assert [s.tolist() for s in loaded.streamlines] == [
        s.tolist() for s in batch.to_list()
    ] * batches

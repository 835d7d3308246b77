import csv
import io

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hippo_bids.core.errors import InputError
from hippo_bids.core.visit_id import VisitId
from hippo_bids.io.bids.participants import read_participants
from hippo_bids.io.bids.sidecars import read_json
from hippo_bids.io.formats import tables
from hippo_bids.io.formats.tables import read_table

CELLS = st.text("ab1é ,;.\"'\t-", max_size=6).map(str.strip)
ONE, TWO = VisitId("01"), VisitId("02")


def covariates(dataset, content, sidecar=None, visits=(ONE, TWO)):
    if sidecar:
        dataset.write("participants.json", sidecar)
    return read_participants(dataset.write("participants.tsv", content), dataset.root, visits)


def column(result, name):
    return [row[name] for row in result.values.values()]


@given(
    rows=st.lists(st.tuples(st.just("x"), CELLS, CELLS).map(list), min_size=1, max_size=4),
    delimiter=st.sampled_from("\t,;"),
    newline=st.sampled_from(["\n", "\r\n", "\r\n\r\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "windows-1252"]),
    title=st.sampled_from(["", "Cohort, wave 1; final\n", "sep=;\n", "\n"]),
)
def test_any_export_gives_the_same_cells(
    tmp_path_factory, rows, delimiter, newline, encoding, title
):
    stream = io.StringIO()
    csv.writer(stream, delimiter=delimiter, lineterminator=newline).writerows(
        [["id", "a", "b"], *rows]
    )
    path = tmp_path_factory.mktemp("table") / "table.tsv"
    path.write_bytes((title + stream.getvalue()).encode(encoding))
    table = read_table(path, ["id"])
    assert (table.header, table.rows) == (["id", "a", "b"], rows)


@given(st.binary(max_size=40) | st.text('id\t,;"\n\r 1', max_size=40).map(str.encode))
def test_any_bytes_are_a_rectangle_or_one_message(tmp_path_factory, content):
    path = tmp_path_factory.mktemp("table") / "table.tsv"
    path.write_bytes(content)
    try:
        table = read_table(path, ["id"])
    except InputError as error:
        assert error.source == path
    else:
        assert {len(row) for row in table.rows} <= {len(table.header)}


@pytest.mark.parametrize(
    "content",
    [
        "participant_id\tage\tsex\nsub-01\t31.5\tM\nsub-02\t25\tF\n",
        "\ufeffparticipant_id;Age;Gender\r\n01;31,5;male\r\n;;\r\n02;25;Female\r\n",
        "Our cohort\n\n Participant ID , AGE (years) ,Sex\n sub-01 , 31.5 , m \nsub-02,25, f\n",
        "participant_id\tage\tsex\n1\t31.5\tMale\n2\t025Y\tF\n".encode("utf-16"),
        "participant_id  age  sex\nsub-01  31.5  M\nsub-02  25  F\n",
        "participant_id\tage_months\tsex\t\nsub-01\t378\tM\t\nsub-02\t300\tF\nsub-02\t300\tF\n",
    ],
)
def test_forms_of_one_table(empty, content):
    result = covariates(empty, content)
    assert result.values == {ONE: {"age": 31.5, "sex": "M"}, TWO: {"age": 25, "sex": "F"}}
    assert result.subjects == ("01", "02")


@pytest.mark.parametrize(
    ("text", "age", "explanation"),
    [
        ("89+", 89, "top-coded"),
        ("35-40", 37.5, "midpoint"),
        ("18 months", 1.5, "converted from months"),
        *[(text, None, "age is missing") for text in ("n/a", "NA", "")],
        ("36+", None, "open-ended"),
        ("18-65", None, "not a range of up to 10 years"),
        ("999", None, "not an age in years"),
        ("young", None, "'young', which is not a number"),
    ],
)
def test_ages(empty, said, text, age, explanation):
    result = covariates(empty, f"participant_id\tage\nsub-01\t{text}\n")
    assert column(result, "age") == [age, None]
    assert explanation in (said(result) if age else result.reasons[ONE]["age"])
    assert result.reasons[TWO]["age"] == "no row in participants.tsv"


def test_the_sidecar_gives_units_and_codes(empty, said):
    content = "participant_id\tage\tsex\tsite\nsub-01\t30\t1\t1\nsub-02\t6\t2\t2\n"
    plain = covariates(empty, content)
    assert (column(plain, "sex"), column(plain, "site")) == (["1", "2"], [1, 2])
    assert "Levels do not explain" in said(plain)
    sidecar = {
        "age": {"Units": "months"},
        "sex": {"Levels": {"1": "female", "2": {"Description": "Male"}}},
        "site": {"Levels": {"1": "Oslo", "2": "Lund"}},
    }
    assert covariates(empty, content, sidecar).values[ONE] == {"age": 2.5, "sex": "F", "site": "1"}
    with pytest.raises(InputError, match="Units of age"):
        covariates(empty, content, {"age": {"Units": "decades"}})


def test_sessions_tables_override(empty):
    visits = [VisitId("01", "a"), VisitId("01", "b"), VisitId("01", "c"), VisitId("02", "a")]
    rows = "session_id\tage\tsex\nses-a\t60\tn/a\nses-b\t62\tn/a\nses-c\tn/a\tn/a\n"
    empty.write("sub-01/sub-01_sessions.tsv", rows)
    result = covariates(
        empty, "participant_id\tage\tsex\nsub-01\t60\tF\nsub-02\t41\tM\n", None, visits
    )
    assert column(result, "age") == [60, 62, None, 41]
    assert column(result, "sex") == ["F", "F", "F", "M"]


def test_a_short_id_is_not_given_to_somebody_else(empty):
    (empty.root / "sub-1").mkdir()
    assert column(covariates(empty, "participant_id\tage\n1\t30\n2\t40\n"), "age") == [None, 40]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1.523.000,5", "1\u00a0400\u00a0200", "1,300,100"], [1523000.5, 1400200, 1300100]),
        (["1,523", "0,5", "2"], [1.523, 0.5, 2]),
        (["1,523", "1.523", "2"], [None, 1.523, 2]),
        (["1", "#DIV/0!", "３"], [1, None, 3]),
        (["Zürich", "zürich", "n/a"], ["Zürich", "Zürich", None]),
    ],
)
def test_other_columns(empty, cells, expected):
    rows = "".join(f"{index}\t{cell}\n" for index, cell in enumerate(cells))
    result = covariates(empty, f"participant_id\tx\n{rows}", visits=list(map(VisitId, "012")))
    assert column(result, "x") == expected


def test_a_file_edited_in_two_encodings(empty):
    content = "id\tsite\n01\tZürich\n".encode() + "02\tZürich\n".encode("windows-1252")
    assert column(covariates(empty, content), "site") == ["Zürich", "Zürich"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("name\tage\nx\t30\n", "no column 'participant_id', only name, age"),
        ("participant_id\tage\n", "lists no participant"),
        (
            "participant_id\tage\n01\t30\nsub-01\t31\n",
            "sub-01 has a second, different row on line 3",
        ),
        ("participant_id\tage\tAge\n01\t30\t31\n", "two columns are called 'age'"),
        ("participant_id,age\n01,31,5\n", "line 2 has more cells"),
        ('participant_id\tage\n01\t"30\n02\t31\n', "quotation mark is not closed"),
        (b"PK\x03\x04\x14\x00\x06\x00", "not a text file"),
    ],
)
def test_unusable_tables(empty, content, message):
    with pytest.raises(InputError, match=message):
        covariates(empty, content)


@pytest.mark.parametrize(
    ("name", "subject", "age", "sex", "count"),
    [
        ("ds000117", "16", 25, "M", 17),
        ("ds000247", "0004", 28, "F", 6),
        ("ds009", "23", 33, "F", 24),
        ("eeg_matchingpennies", "05", 25, "F", 7),
        ("genetics_ukbb", "06", 89, "F", 14),
        ("mrs_fmrs", "15", 22.5, "F", 15),
    ],
)
def test_real_tables(real_data, tmp_path, name, subject, age, sex, count):
    path = real_data / "participants" / f"{name}.tsv"
    subjects = read_participants(path, tmp_path, []).subjects
    result = read_participants(path, tmp_path, list(map(VisitId, subjects)))
    row = result.values[VisitId(subject)]
    assert (row["age"], row["sex"], len(subjects)) == (age, sex, count)
    incomplete = {v.subject for v, why in result.reasons.items() if {"age", "sex"} & set(why)}
    assert incomplete == {"emptyroom"} & set(subjects)


@pytest.mark.parametrize("limit", ["MAX_TABLE_BYTES", "MAX_TABLE_ROWS", "MAX_TABLE_COLUMNS"])
def test_limits_of_tables(empty, monkeypatch, limit):
    monkeypatch.setattr(tables, limit, 2)
    with pytest.raises(InputError, match="limit of 2"):
        read_table(empty.write("table.tsv", "a\tb\tc\n" * 5))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('{"a":' * 40 + "1" + "}" * 40, "limit of 32 levels"),
        ("[" * 200_000, "limit of 32 levels"),
        (" " * (2**24 + 1), "limit of 16,777,216"),
        ('{"EchoTime": 0.1, "EchoTime": 0.2}', "EchoTime is given twice"),
        ("[1]", "no JSON object"),
    ],
    ids=["deep", "very deep", "large", "twice", "list"],
)
def test_unusable_sidecars(empty, content, message):
    with pytest.raises(InputError, match=message):
        read_json(empty.write("dwi.json", content))


@pytest.mark.parametrize("delimiter", "\t,")
def test_a_title_that_begins_like_the_header(empty, delimiter):
    content = "Participant list\nparticipant_id\tage\nsub-01\t30\nsub-02\t40\n"
    assert column(covariates(empty, content.replace("\t", delimiter)), "age") == [30, 40]


def test_two_encodings_of_an_accent_are_one_category(empty):
    content = "participant_id\tsite\nsub-01\tZ\u00fcrich\nsub-02\tZu\u0308rich\n"
    assert column(covariates(empty, content), "site") == ["Z\u00fcrich"] * 2

"""Every record of a JSON file is counted, or named in an error."""

import json
from collections import Counter

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from marks import mostly_slow, slow
from pyspark.sql import functions as F
from reading import pairs, saved
from tables import observed

from lowrank_spark import InputError, fit_joint
from lowrank_spark.inputs.files import json_files

RECORDS = [{"u": f'u}}{{"{n % 4}][', "v": n % 3, "more": [{}, {"a": []}]} for n in range(12)]
EXPECTED = Counter((record["u"], record["v"]) for record in RECORDS)
COMPACT = [json.dumps(record) for record in RECORDS]
INDENTED = [json.dumps(record, indent=2) for record in RECORDS]

FORMS = {
    "end to end": "".join(COMPACT),
    "between spaces": " ".join(COMPACT),
    "between commas": ",".join(COMPACT) + ",\n",
    "two on the last line": "\n".join(COMPACT[:-1]) + COMPACT[-1],
    "indented": "\n".join(INDENTED),
    "one compact, then indented": "\n".join([COMPACT[0], *INDENTED[1:]]),
    "a sequence": "".join(f"\x1e{text}\n" for text in COMPACT),
    "arrays end to end": json.dumps(RECORDS[:5]) + "[]\n" + json.dumps(RECORDS[5:], indent=1),
    "an array after an object": COMPACT[0] + "\n" + json.dumps(RECORDS[1:]),
}


@pytest.mark.parametrize("form", mostly_slow(FORMS))
def test_records_are_found_however_they_follow_each_other(spark, tmp_path, form):
    assert pairs(saved(tmp_path, {"part-0": FORMS[form]}), "u", "v") == EXPECTED


def test_files_of_several_forms_are_read_together(spark, tmp_path):
    long = "\n".join(INDENTED * 100)  # its head ends within a record
    files = {"p=1/a": FORMS["end to end"], "p=1/b": "\n".join(COMPACT), "p=2/c": long, "d": "[]"}
    model = fit_joint(saved(tmp_path, files), "u", "v", method="histogram")
    assert observed(model) == {pair: 102 * count for pair, count in EXPECTED.items()}


VALUES = st.recursive(
    st.none() | st.integers() | st.text('a{}[]",\\ \n\x1eé', max_size=4),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.text('k}"'), inner, max_size=2),
    max_leaves=4,
)
OBJECTS = st.lists(st.dictionaries(st.text('k{"\\', max_size=2), VALUES, max_size=2), min_size=1)


@pytest.mark.compiled
@settings(max_examples=5, suppress_health_check=list(HealthCheck))
@given(st.lists(st.tuples(OBJECTS, st.sampled_from(["", " ", ",", "\r\n"])), min_size=20))
def test_text_is_cut_into_the_values_that_were_written(spark, cases):
    texts = [(gap.join(map(json.dumps, objects)),) for objects, gap in cases]
    values = json_files.top_level_values(F.col("text"))
    found = spark.createDataFrame(texts, "text string").select(values).collect()
    assert [[*map(json.loads, row[0])] for row in found] == [objects for objects, _ in cases]


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ('{"u": 1, "v": 2}{"u": 1, "v"', '{"u": 1, "v": 2}{"u": 1, "v"'),
        ('{"u": 1, "v": 2} and more', "and more"),
        ('{"u": 1, "v": 2}]{"u": 3, "v": 4}', "]"),
        ('[{"u": 1, "v": 2}, 17]', "'17'"),
        ('{"u": 1, "v": 2}\nnull', "'null'"),
        ('{"u": 1, "v": 2}{"u": 1, "u": 2}', '"u":2'),
    ],
)
def test_what_is_no_record_is_shown_with_its_file(spark, tmp_path, text, shown):
    saved(tmp_path, {"good.json": COMPACT[0], "bad one.json": text})
    with pytest.raises(InputError, match=r"bad one\.json is malformed") as error:
        pairs(tmp_path, "u", "v")
    assert shown in str(error.value)


@pytest.mark.parametrize("indent", mostly_slow([None, 2]))
@pytest.mark.parametrize("gap", ["\n", ""])
def test_events_in_a_wrappers_array(spark, tmp_path, indent, gap):
    wrappers = ({"body": {"Records": part}, "id": 1} for part in (RECORDS[:5], RECORDS[5:]))
    saved(tmp_path, {"a.json": gap.join(json.dumps(own, indent=indent) for own in wrappers)})
    found = pairs(
        tmp_path, "body.Records.u", "body.records.v", where="body.Records.v > 0 AND id = 1"
    )
    assert found == {pair: count for pair, count in EXPECTED.items() if pair[1] > 0}


@pytest.mark.slow
def test_a_wrapper_is_fitted_and_scored_by_record(spark, tmp_path):
    saved(tmp_path, {"a.json": json.dumps({"Records": RECORDS}), "b.json": '{"Records": null}'})
    model = fit_joint(tmp_path, "Records.u", "Records.v")
    assert (observed(model), model.run["dropped"]) == (EXPECTED, 1)
    assert Counter(row.status for row in model.score(tmp_path).collect()) == {"ok": 12, "null": 1}
    with pytest.raises(InputError, match=r"did you mean 'Records\.u'"):
        pairs(tmp_path, "u", "v")


def test_two_arrays_are_not_crossed(spark, tmp_path):
    saved(tmp_path, {"a.json": json.dumps({"a": RECORDS, "b": RECORDS})})
    with pytest.raises(InputError, match="different arrays, 'a' and 'b'"):
        pairs(tmp_path, "a.u", "b.v")


@pytest.mark.parametrize(
    ("other", "gap"),
    [("user", "\n"), *slow(("User", "\n"), ("user", ""))],
    ids=["plain", "case", "joined"],
)
def test_nested_values_are_converted_as_columns_are(spark, tmp_path, other, gap):
    events = [
        {"e": {"user": "a", "fare": "$1,200.50", "day": "13.02.2024"}, "z": float("nan")},
        {"e": {other: "b", "fare": "$9", "day": "14.02.2024"}, "z": 1},
        {"e": {"user": "c", "fare": "$10", "day": "01.02.2024"}},
        {"e": {"user": "d", "fare": "$0.5", "day": "14.02.2024"}},
    ]
    saved(tmp_path, {"a.json": gap.join(map(json.dumps, events))})
    window = {"time_column": "e.day", "window_days": 2, "as_of": "2024-02-14"}
    found = pairs(tmp_path, "e.user", "e.fare", "mixed", where="e.fare > 1", **window)
    assert found == {("a", 1200.5): 1, ("b", 9): 1}


def test_numbers_keep_their_type_among_records_end_to_end(spark, tmp_path):
    saved(tmp_path, {"a.json": '{"u": 1.5, "v": 12345678901234567890}{"u": NaN, "v": 1}'})
    assert pairs(tmp_path, "u", "v") == {(1.5, 12345678901234567890): 1, (None, 1): 1}


def test_nested_fields_that_differ_between_files_are_united(spark, tmp_path):
    files = {"a.json": '{"e": {"u": 1, "v": 2}}', "b.json": '[{"e": {"U": "x", "w": 0, "v": 2.5}}]'}
    assert pairs(saved(tmp_path, files), "e.u", "e.v") == {("1", 2): 1, ("x", 2.5): 1}


def test_nested_bytes_that_do_not_fit_the_encoding_are_refused(spark, tmp_path):
    lines = b'{"e": {"u": "a", "v": 1}}\n' * 3000 + b'{"e": {"u": "K\xf6ln", "v": 1}}\n'
    (tmp_path / "a.json").write_bytes(lines)
    with pytest.raises(InputError, match=r"a\.json"):
        fit_joint(tmp_path, "e.u", "e.v")

"""What the command line does, done from Python."""

import datetime

import numpy as np
import pandas as pd
import pytest
from deltalake import write_deltalake
from tables import observed, without_spark

from lowrank_spark import InputError, check_fit, fit_joint, fit_mixed


def test_file_options_a_window_and_parameters(spark, tmp_path):
    lines = ["a~b~day", "Łódź~1~01/02/2026", "Łódź~2~01/03/2026", "Łódź~3~01/09/2026"]
    (tmp_path / "f.csv").write_bytes("\n".join([*lines, "O'Hare~2~01/03/2026"]).encode("cp1250"))
    files = {"encoding": "cp1250", "delimiter": "~", "date_format": "M/d/yyyy"}
    window = {"time_column": "day", "window_days": 2, "as_of": datetime.date(2026, 1, 4)}
    where = {"where": "a != :other AND b >= :least"}
    where["parameters"] = {"other": "O'Hare", "least": np.int64(1), "unused": object()}
    model = fit_joint(tmp_path / "f.csv", "a", "b", **files, **window, **where)
    assert observed(model) == {("Łódź", "2"): 1}
    statuses = [row.status for row in model.score(tmp_path / "f.csv", **files).collect()]
    assert sorted(statuses) == ["ok", *["unknown_label"] * 3]
    frame = spark.createDataFrame([("Łódź", "2")], "a string, b string")
    assert model.score(df=frame).first().probability == pytest.approx(1)
    with pytest.raises(InputError, match="encoding applies to files"):
        model.score(frame, encoding="cp1250")


def test_a_check_counts_and_writes_nothing(spark, tmp_path):
    events = spark.range(3).selectExpr("id", "raise_error('scanned') AS y")
    assert check_fit("joint", events, "id", "y", output=tmp_path / "out")["source"] is None
    assert not (tmp_path / "out").exists()
    (tmp_path / "mine.txt").write_text("keep")
    with pytest.raises(InputError, match="holds something else"):
        fit_joint(events, "id", "y", output=tmp_path)


@pytest.mark.slow
def test_a_mixed_estimate_is_updated_until_its_grid_is_too_coarse(spark, tmp_path):
    def append(labels, values, day):
        table = pd.DataFrame({"a": labels, "b": values, "day": datetime.date(2026, 1, day)})
        write_deltalake(tmp_path / "events", table, mode="append")

    def run():
        since = {"where": "day >= :first", "parameters": {"first": datetime.date(2026, 1, 2)}}
        return fit_mixed(
            tmp_path / "events", "a", "b", output=tmp_path / "out", incremental=True, **since
        )

    values = np.append(np.linspace(1, 2, 100), np.linspace(100, 200, 100))
    append("old", values, 2)
    run()
    append("new", values[:50], 3)
    append("filtered", values[:9], 1)
    updated = run()
    assert (updated.run["incremental"], updated.run["rows_read"]) == (True, 50)
    labels = without_spark(tmp_path / "out/percentiles").set_index("x")
    assert labels.events.to_dict() == {"old": 200, "new": 50}
    assert labels.p50["new"] == pytest.approx(np.median(values[:50]), rel=0.05)

    append("between", np.linspace(10, 50, 100), 4)
    recounted = run()
    assert "crowd a wide cell" in recounted.run["recount_reason"]
    assert recounted.percentiles().where("x = 'between'").first().p50 == pytest.approx(30, rel=0.05)

import io
import zipfile

import pytest

from lowrank_spark import InputError
from lowrank_spark.cli import progress, session
from lowrank_spark.cli.session import SPARK_RELEASE, supplied_jars


def test_delta_for_another_release_of_spark_is_left_out(tmp_path):
    (tmp_path / "io.delta_delta-spark_3.9_2.13-4.4.1.jar").touch()
    with pytest.raises(InputError, match=f"no delta-spark JAR for Spark {SPARK_RELEASE}"):
        supplied_jars(str(tmp_path))
    fitting = [
        tmp_path / f"io.delta_delta-spark_{SPARK_RELEASE}_2.13-4.4.1.jar",
        tmp_path / "io.delta_delta-storage-4.4.1.jar",
    ]
    older = "io.delta_delta-spark_2.13-4.0.0.jar", "io.delta_delta-storage-4.0.0.jar"
    for jar in (*fitting, *(tmp_path / name for name in older)):
        jar.touch()
    assert supplied_jars(str(tmp_path)) == fitting


def test_the_jars_of_the_last_start_are_used_while_they_are_whole(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert session._remembered([]) == []
    zipfile.ZipFile(jar := tmp_path / "delta.jar", "w").close()
    session._cache_file([]).parent.mkdir()
    for text, expected in ((f"{jar}\nend", [str(jar)]), (f"{jar}\n", []), (f"{jar}x\nend", [])):
        session._cache_file([]).write_text(text)
        assert session._remembered([]) == expected


@pytest.mark.parametrize("is_terminal", [True, False])
def test_a_long_scan_shows_a_bar_on_a_terminal_and_lines_in_a_log(is_terminal):
    stream = type("Stream", (io.StringIO,), {"isatty": lambda _: is_terminal})()
    progress.Progress(stream, between_lines=0).show(10, 40, 60.0)
    text = stream.getvalue()
    assert "10 of 40 tasks, about 3 min left" in text
    assert ("[######  " in text, text.endswith("\n")) == (is_terminal, not is_terminal)

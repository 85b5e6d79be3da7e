"""Messages go to a webhook of the test's own, on loopback."""

import json
import logging
import re
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from nights import day, on, requests, start

from lowrank_spark import InputError, monitor_day
from lowrank_spark.monitoring.notifying import ToldFinding, ToldPeriod, due_messages

SECRET, LABEL = "s3cr3t-token", "<!channel> @everyone *b* [a](http://b) _i_"


@pytest.fixture
def webhook():
    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            server.received += [body] * (server.status == 200)
            self.send_response(server.status)
            self.end_headers()

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.received, server.status = [], 200
        server.url = f"http://127.0.0.1:{server.server_port}/{SECRET}"
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


def broken(folder):
    table = requests(35).replace({"page": {"/cart": LABEL}})[["day", "page", "server"]]
    table.loc[on(table, 30, 31, 32, page=LABEL) & (table.index % 2 == 0), "server"] = None
    table.to_parquet(folder / "events.parquet")
    return table


@pytest.mark.slow
def test_a_watch_sends_one_message_retries_and_tells_the_end(
    spark, command, webhook, tmp_path, monkeypatch, caplog
):
    table = broken(tmp_path)
    monkeypatch.setenv("LOWRANK_SPARK_NOTIFY", webhook.url)
    caplog.set_level(logging.DEBUG, "apprise")
    flags = (
        "watch",
        "--input",
        tmp_path / "events.parquet",
        "--time-column",
        "day",
        "--output",
        tmp_path / "out",
    )
    assert command(*flags, "--through", day(29))[0] == 0
    webhook.status = 500
    status, printed, errors = command(*flags, "--through", day(30))
    assert (status, printed[:8], "was not delivered" in errors[-1]) == (1, "INCIDENT", True)

    webhook.status = 200
    assert [command(*flags, "--through", day(n))[0] for n in (30, 32, 32)] == [0, 3, 0]
    (message,) = webhook.received
    assert message["title"].startswith(f"INCIDENT in {day(30)}")
    (query,) = re.findall("^SELECT.*", message["message"], re.MULTILINE)
    assert spark.sql(query).count() == table.server[on(table, 30)].isna().sum()
    assert not re.search(r"<!|@|\*b|\]\(|_i_", message["message"])

    assert [command(*flags, "--through", day(n))[0] for n in (33, 34)] == [0, 0]
    assert [each["type"] for each in webhook.received] == ["failure", "success"]
    stored = b"".join(file.read_bytes() for file in (tmp_path / "out").rglob("*") if file.is_file())
    assert SECRET not in caplog.text + printed + str(errors) + stored.decode("latin1")


@pytest.mark.slow
def test_the_monitor_sends_the_query_for_the_broken_rows(spark, webhook, tmp_path):
    table = broken(tmp_path)
    for number in (29, 30, 30, 32, 33):
        options = {
            "day_column": "day",
            "on_incident": "hold",
            "output": tmp_path / "out",
            "notify": webhook.url,
        }
        monitor_day(
            "joint", tmp_path / "events.parquet", "page", "server", day=day(number), **options
        )
    began, ended = webhook.received
    (query,) = re.findall("^SELECT.*", began["message"], re.MULTILINE)
    assert spark.sql(query).count() == table.server[on(table, 30)].isna().sum()
    assert ended["title"].startswith(f"Ended in {day(33)}")


@pytest.mark.parametrize("url", [f"nowhere://{SECRET}", SECRET, [SECRET, 7]])
def test_a_wrong_url_is_refused_without_being_shown(spark, tmp_path, url):
    with pytest.raises(InputError, match="notify") as error:
        monitor_day(
            "joint",
            requests(1),
            "page",
            "server",
            day=day(0),
            day_column="day",
            output=tmp_path,
            notify=url,
        )
    assert SECRET not in str(error.value)


def verdicts(*days):
    """Run once for each day. Each is its events and its faults, of which a capital is a new one."""
    sent, periods, told = {(start(-1), "subscribed")}, [], []
    for number, (events, faults) in enumerate(days):
        findings = [ToldFinding((fault.lower(),), fault.isupper(), fault, None) for fault in faults]
        periods.append(ToldPeriod(start(number), str(number), events, findings))
        for message in [*due_messages(periods, sent, (), "out")]:
            sent |= {*message.settles}
            told.append(message.verdict)
    return told


def test_a_second_fault_is_told_while_the_first_lasts():
    days = (90, "A"), (90, "a"), (90, "aB"), (90, "ab"), (90, ""), (90, "A")
    assert verdicts(*days) == ["INCIDENT in 0", "INCIDENT in 2", "Ended in 4", "INCIDENT in 5"]


def test_a_quiet_day_ends_no_incident_and_hides_no_new_one():
    days = (90, ""), (90, "A"), (5, ""), (90, "a"), (5, ""), (90, "B"), (90, "")
    assert verdicts(*days) == ["INCIDENT in 1", "INCIDENT in 5", "Ended in 6"]

"""The command line's grammar."""

import argparse
from collections.abc import Iterable
from typing import Any, NoReturn

from lowrank_spark import __version__
from lowrank_spark.cli.estimate_job import FILE_OPTIONS, INPUT_OPTIONS, options_of
from lowrank_spark.cli.watch_job import OPTIONS_OF_A_WATCH
from lowrank_spark.errors import InputError
from lowrank_spark.kinds import KINDS
from lowrank_spark.option import OptionSpec


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # A prefix that abbreviates a flag today would break when another flag is added.
        super().__init__(allow_abbrev=False, argument_default=argparse.SUPPRESS, **options)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


class _AddPair(argparse.Action):
    """Collects a repeated flag's NAME=VALUE in a dict."""

    def __call__(
        self, _: Any, given: argparse.Namespace, pair: Any, flag: str | None = None
    ) -> None:
        pairs, (name, value) = vars(given).setdefault(self.dest, {}), pair
        if name.strip() in pairs:
            raise InputError(f"{flag} gives {name!r} twice")
        pairs[name.strip()] = value


def parser() -> argparse.ArgumentParser:
    """Options that are not given are left out of the result."""
    root = _Parser(
        prog="lowrank-spark", description="Estimate how two columns of an event table go together."
    )
    root.add_argument("--version", action="version", version=__version__)
    commands = root.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(
        name: str, summary: str, *, model: bool = False, any_run: bool = True
    ) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=summary, description=summary)
        spark = sub.add_argument_group("Spark")
        spark.add_argument(
            "--master",
            metavar="URL",
            help="a cluster, or sc://... for Spark Connect; the default is this machine",
        )
        spark.add_argument(
            "--conf",
            action="append",
            type=_pair,
            metavar="KEY=VALUE",
            help="a Spark setting; may be repeated",
        )
        spark.add_argument("--quiet", action="store_true", help="show no progress")
        if model:
            sub.add_argument("--model", metavar="PATH", help="the folder of a model or of a watch")
            sub.add_argument(
                "--model-schema", metavar="NAME", help="a catalog schema, in place of --model"
            )
        if model and any_run:
            sub.add_argument(
                "--run-id",
                metavar="ID",
                help="an id from the runs table, or previous; by default the current run",
            )
        return sub

    for name, kind in KINDS.items():
        _add(command(name, kind.purpose), (o for o in options_of(name) if o.applies_to(name)))

    text = "Check every column of a table by the day or hour, and learn which go together."
    _add(command("watch", text), OPTIONS_OF_A_WATCH)

    score = command("score", "Add to each row of a table how likely it is.", model=True)
    _add(score, [*INPUT_OPTIONS, *FILE_OPTIONS])
    score.add_argument("--output", metavar="PATH", help="the Delta table for the scored rows")
    score.add_argument(
        "--output-table", metavar="NAME", help="a catalog table, in place of --output"
    )
    score.add_argument("--given", choices=["x"], help="ask how likely y is for the row's x")
    score.add_argument(
        "--explain",
        action="store_true",
        help="add the events of each row's x and of its pair, and the y that was expected",
    )
    score.add_argument(
        "--column",
        action="append",
        type=_pair,
        metavar="MODEL=INPUT",
        help="a column of the model that the input names differently",
    )
    score.add_argument("--day", metavar="DATE", help="replace only this day's scores in the output")
    score.add_argument("--prefix", default="", help="goes before the names of the added columns")
    score.add_argument(
        "--oddest",
        type=int,
        metavar="K",
        help="print the K oddest cases, each with its reason; --output may then be left out",
    )
    score.add_argument("--by", choices=["x"], help="with --oddest, rank the labels of x instead")
    score.add_argument(
        "--time-column", metavar="COL", help="with --oddest, say when; by default that of the fit"
    )

    drift = command("drift", "Say how far two estimates lie apart, and whether that is chance.")
    for name, meaning in (
        ("before", "the folder of the earlier model"),
        ("after", "the folder of the later model"),
        ("model", "the folder of one model, whose last two runs are compared"),
    ):
        drift.add_argument(f"--{name}", metavar="PATH", help=meaning)
        drift.add_argument(
            f"--{name}-schema", metavar="NAME", help=f"a catalog schema, in place of --{name}"
        )

    sql = command("sql", "Query a model's tables and functions.", model=True)
    sql.add_argument("query", metavar="QUERY", help="Spark SQL, such as 'SELECT * FROM joint'")
    forms = sql.add_mutually_exclusive_group()
    for form, meaning in (
        ("csv", "print CSV for a program, with each label as it is"),
        ("spreadsheet", "print CSV for a spreadsheet, in which labels stay text"),
        ("geojson", "print rows with x_low, x_high, y_low and y_high as polygons, for a map"),
    ):
        forms.add_argument(f"--{form}", action="store_const", dest="form", const=form, help=meaning)

    report = command("report", "Write one HTML page about a model or a watch.", model=True)
    report.add_argument(
        "--output",
        metavar="FILE.html",
        required=True,
        help="the page to write, as a local path or a URL",
    )

    command("restore", "Make an earlier run of an output its current one again.", model=True)

    for name, summary in (
        ("accept", "Declare a day normal: it is learnt, and days like it no longer alert."),
        ("exclude", "Take a day out of later fits and limits, even if it has been learnt."),
    ):
        decide = command(name, summary, model=True, any_run=False)
        decide.add_argument(
            "--day",
            metavar="DATE",
            required=True,
            help="the day, as 2026-01-31; or a watch's hour, as 2026-01-31T14:00",
        )
        decide.add_argument("--through", metavar="DATE", help="the last day, if there are several")
        if name == "exclude":
            text = "each event's date or time; by default that of the monitor, or time_column"
            decide.add_argument("--day-column", metavar="COL", help=text)

    run = command("run", "Run the estimates and watches of a job file.")
    run.add_argument(
        "file", metavar="JOB.toml", help="a TOML file of [[estimate]] and [[watch]] tables"
    )
    run.add_argument(
        "--param",
        action="append",
        type=_pair,
        metavar="NAME=VALUE",
        help="a value for a parameter of the job file; may be repeated",
    )
    run.add_argument(
        "--dry-run",
        action="store_true",
        default=False,
        help="check the file, inputs and outputs only",
    )
    _add(run, (each for each in OPTIONS_OF_A_WATCH if each.name == "notify"))
    run.add_argument("--json", action="store_true", default=False, help="print the summary as JSON")

    demo = command("demo", "Show estimates and an incident in New York's flights.")
    demo.add_argument(
        "--output",
        metavar="PATH",
        default="output/demo",
        help="a local folder; the default is output/demo",
    )
    return root


def _add(sub: argparse.ArgumentParser, options: Iterable[OptionSpec]) -> None:
    for option in options:
        forms: dict[type | None, dict[str, Any]] = {
            int: {"type": int},
            float: {"type": float},
            list: {"action": "append"},
            tuple: {"nargs": 2},
            dict: {"action": _AddPair, "type": _pair},
        }
        form = (
            {"action": "store_true"}
            if option.type is bool
            else {"metavar": option.metavar, **forms.get(option.type, {})}
        )
        text = option.help.replace("%", "%%") + "; may be repeated" * (option.type in (list, dict))
        sub.add_argument("--" + option.name.replace("_", "-"), help=text, **form)


def _pair(text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not (key and equals):
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, not {text!r}")
    return key, value

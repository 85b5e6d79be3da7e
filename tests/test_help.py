"""`help()` and `--help` are enough to make a call. The examples run as doctests."""

import argparse
import inspect
import re

import pytest

import lowrank_spark
from lowrank_spark import ml, mlflow
from lowrank_spark.api import RunKeywords
from lowrank_spark.cli.arguments import parser
from lowrank_spark.inputs.file_options import FileKeywords


def public():
    """Each exported function and class, and the methods and properties that are ours."""
    for module in (lowrank_spark, ml, mlflow):
        for name in sorted({*module.__all__} - {"__version__"}):
            yield name, (exported := getattr(module, name))
            for base in getattr(exported, "__mro__", ()):
                members = vars(base) if base.__module__.startswith("lowrank_spark") else {}
                for member, value in members.items():
                    is_code = inspect.isroutine(value) or isinstance(value, property)
                    if is_code and not member.startswith("_"):
                        yield f"{name}.{member}", getattr(exported, member)


PUBLIC = dict(public())


def parameters(function):
    signature = inspect.signature(function).parameters
    of_a_fit = [*RunKeywords.__annotations__]
    spread = {"run": of_a_fit, "options": of_a_fit, "files": [*FileKeywords.__annotations__]}
    return [each for name in signature if name != "self" for each in spread.get(name, [name])]


@pytest.mark.parametrize("name", PUBLIC)
def test_help_has_every_parameter_the_result_and_an_example(name):
    value, text = PUBLIC[name], PUBLIC[name].__doc__
    assert ">>> " in text
    if not inspect.isroutine(value):
        return
    names = parameters(value)
    assert [own for own in names if not re.search(rf"^ +{own}: \S", text, re.MULTILINE)] == []
    assert ("Returns:" in text) == (inspect.signature(value).return_annotation is not None)
    is_setter = name.partition(".")[2].startswith("set")
    assert "Raises:" in text or not names or is_setter


def test_every_flag_is_explained():
    (commands,) = (a for a in parser()._actions if isinstance(a, argparse._SubParsersAction))
    for command in commands.choices.values():
        assert [a.dest for a in command._actions if len((a.help or "").split()) < 3] == []
        assert command.description in " ".join(command.format_help().split())


def test_the_command_gives_the_version(capsys):
    with pytest.raises(SystemExit):
        parser().parse_args(["--version"])
    assert capsys.readouterr().out.strip() == lowrank_spark.__version__

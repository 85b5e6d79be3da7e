"""Mark some cases of a parametrised test."""

import pytest


def slow(*cases):
    return _marked(cases, [pytest.mark.slow])


def mostly_slow(cases):
    """For a long table of like cases: every fourth stays quick."""
    return [case if i % 4 == 0 else slow(case)[0] for i, case in enumerate(cases)]


def exhaustive(*cases):
    """More seeds or a larger size, of what a slow test covers."""
    return _marked(cases, [pytest.mark.slow, pytest.mark.exhaustive])


def _marked(cases, marks):
    return [pytest.param(*(c if isinstance(c, tuple) else [c]), marks=marks) for c in cases]

"""Mark some cases of a parametrised test."""

import pytest


def slow(*cases):
    return _marked(cases, [pytest.mark.slow])


def exhaustive(*cases):
    """More seeds or a larger size, of what a slow test covers."""
    return _marked(cases, [pytest.mark.slow, pytest.mark.exhaustive])


def _marked(cases, marks):
    return [pytest.param(*(c if isinstance(c, tuple) else [c]), marks=marks) for c in cases]

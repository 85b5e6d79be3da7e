"""Fit and query under low limits, so that a small table takes the ways of a large one."""

from dataclasses import replace

from lowrank_spark import Model
from lowrank_spark.limits import Limits
from lowrank_spark.request import make_request
from lowrank_spark.running import fit


def request_within(limits, kind, x, y, **keywords):
    request = make_request(kind, x, y, **keywords)
    spec = replace(request.spec, options=replace(request.spec.options, limits=limits))
    return replace(request, spec=spec)


def fit_within(limits, kind, events, x, y, **keywords):
    return fit(events, request_within(limits, kind, x, y, **keywords))


def within(model, **limits):
    return Model(replace(model._estimate, limits=Limits(**limits)))

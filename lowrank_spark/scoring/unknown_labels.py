"""Warn, and suggest a cause, if most scored rows are unknown to the model."""

import logging
from collections.abc import Callable, Mapping, Sequence

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from lowrank_spark.inputs.columns.input_column import find
from lowrank_spark.scoring.score_columns import ScoredRows
from lowrank_spark.storage.estimate import Estimate

log = logging.getLogger("lowrank_spark")

UNKNOWN = ("unknown_label", "unknown_group", "off_grid")

_SAMPLE = 10_000  # rows that are examined; plenty to tell whether half of them match
_REMEDIES: Mapping[str, Callable[[Column], Column]] = {
    "spaces around them": F.trim,
    "upper and lower case": lambda text: F.lower(F.trim(text)),
    "leading zeros or decimals": lambda text: F.regexp_replace(text, r"^0+(?=.)|\.0+$", ""),
}


def warn_if_unknown(estimate: Estimate, scored: ScoredRows, columns: Sequence[str]) -> None:
    """`columns` are the names in `scored` of x, y and the group columns."""
    counts = dict[str, int](scored.frame.groupBy(scored.status).count().collect())
    unknown, rows = sum(counts.get(name, 0) for name in UNKNOWN), sum(counts.values())
    if 2 * unknown <= rows:
        return
    commonest = max(UNKNOWN, key=lambda name: counts.get(name, 0))
    if commonest == "off_grid":
        cause = "their values lie far outside those of the fit; are the units the same?"
    else:
        examined = scored.frame.where(scored.status == commonest).limit(_SAMPLE)
        cause = _cause(estimate, examined, columns)
    log.warning(
        "Warning: %s of %s rows are unknown to the model: %s", f"{unknown:,}", f"{rows:,}", cause
    )


def _cause(estimate: Estimate, rows: DataFrame, columns: Sequence[str]) -> str:
    spec = estimate.spec
    known = {columns["xy".index(a)]: estimate.marginal(a).select(a) for a in spec.label_axes}
    groups = {
        n: estimate.groups.select(k) for n, k in zip(columns[2:], spec.group_keys, strict=True)
    }
    known = {name: _as_text(labels) for name, labels in (known | groups).items()}
    values = {name: _as_text(rows.select(find(rows, name).column)) for name in known}

    shares = {name: _share_known(values[name], known[name]) for name in known}
    name = min(shares, key=shares.__getitem__)
    if shares[name] > 0.5:
        return "their labels are known, but not in their groups"
    for difference, remedy in _REMEDIES.items():
        if _share_known(values[name], known[name], remedy) > 0.5:
            return f"the values of {name!r} differ from the model's by {difference}"
    for other in known:
        if _share_known(values[name], known[other]) > 0.5:
            return f"{name!r} holds the values that the model has for {other!r}; are they swapped?"
    theirs, ours = (frame.head(1)[0][0] for frame in (values[name], known[name]))
    return (
        f"{name!r} has values such as {theirs!r} where the model has {ours!r}; it may be another "
        "column or coding, or the model may be out of date"
    )


def _as_text(values: DataFrame) -> DataFrame:
    return values.toDF("text").select(F.col("text").cast("string"))


def _share_known(
    values: DataFrame, known: DataFrame, remedy: Callable[[Column], Column] = lambda text: text
) -> float:
    values, known = (frame.select(remedy(F.col("text")).alias("text")) for frame in (values, known))
    return values.join(known, "text", "left_semi").count() / values.count()

"""The model that users hold."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

from pyspark.sql import DataFrame, SparkSession

from lowrank_spark.errors import InputError
from lowrank_spark.models import figures, sql
from lowrank_spark.models.drift import Drift, drift
from lowrank_spark.models.estimate import Estimate
from lowrank_spark.models.sampling import sample
from lowrank_spark.models.scoring import score
from lowrank_spark.storage.output import Output, Stored
from lowrank_spark.storage.table import Catalog, Place

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Model:
    """One run's joint distribution or density, from `fit_joint`, `fit_density` or `load`.

    It never changes, and no longer depends on the table that it was fitted to.
    """

    def __init__(self, stored: Stored) -> None:
        self._estimate = Estimate.of(stored)

    def __repr__(self) -> str:
        spec = self._estimate.spec
        return f"Model({spec.kind} of {spec.x!r} and {spec.y!r}, {self.run['events']:,} events)"

    @property
    def run(self) -> Mapping[str, Any]:
        """This run's row of the `runs` table."""
        return MappingProxyType(dict(self._estimate.run))

    def cells(self) -> DataFrame:
        """The `joint` or `density` table."""
        return self._estimate.cells

    def save(self, output: Place) -> None:
        """Write the tables under a path, or into the schema that a `Catalog` names.

        The place must be new, empty, or hold an estimate of the same kind, which this one follows.
        """
        Output.at(self._estimate.spark, output).write(self._estimate.run, self._estimate.tables)

    def score(self, df: DataFrame, *, prefix: str = "") -> DataFrame:
        """Every row of `df`, with how likely it is. `df` may be a stream.

        The added columns are `probability` (or `density`), `surprisal` in nats, `tail_probability`
        and `status`, each after `prefix`. One whose name `df` already has gets `lowrank_` in front.
        """
        return score(self._estimate, df, prefix)

    def sample(self, size: int, *, seed: int = 0) -> DataFrame:
        """`size` synthetic events, drawn on the executors, under the input's column names."""
        return sample(self._estimate, size, seed)

    def drift(self, later: "Model") -> Drift:
        """The total variation between this model and a `later` one, and the cells that moved."""
        return drift(self._estimate, later._estimate)

    def register(self, schema: Catalog | None = None, *, prefix: str = "") -> None:
        """Make the model's tables and functions available to SQL, with `prefix` before their names.

        They are temporary, unless a `schema` is given. Then the model is saved there, and lasting
        functions are created that follow later runs to that schema; only they take the prefix.
        """
        if schema is not None:
            if not isinstance(schema, Catalog):
                raise InputError(f"schema must be a Catalog name, not {schema!r}")
            runs = Output.at(self._estimate.spark, schema).runs()
            if not runs or runs[-1]["run_id"] != self.run["run_id"]:
                self.save(schema)
        sql.register(self._estimate, prefix, schema)

    def plot(self) -> "Figure":
        """Observed beside estimated heat maps, for the largest group. Needs the `plot` extra."""
        return figures.heat_maps(self._estimate, figures.largest_group(self._estimate))


def load(spark: SparkSession, output: Place, *, run_id: str | None = None) -> Model:
    """The current estimate in an output, or an earlier run for as long as Delta keeps it."""
    return Model(Output.at(spark, output).read(run_id))

"""Tiles, hot spots and GeoJSON."""

import json

import numpy as np
import pandas as pd
import pytest

from lowrank_spark import InputError, fit_density
from lowrank_spark.cli.printing import print_geojson

TOWNS = {(-3.0, 0.0): 1800, (3.0, 1.0): 900, (0.0, 8.0): 300}


@pytest.fixture(scope="module")
def towns(spark):
    """Three towns among scattered events; and a second group of whole numbers, with a far one."""
    rng = np.random.default_rng(0)
    places = [rng.normal(town, 0.3, (size, 2)) for town, size in TOWNS.items()]
    scattered = pd.DataFrame(np.vstack([*places, rng.uniform(-9, 9, (150, 2))]), columns=[*"uv"])
    whole = pd.DataFrame({"u": np.append(rng.poisson(9, 3000), 10**9), "v": rng.poisson(2, 3001)})
    model = fit_density(
        pd.concat([scattered.assign(g=1), whole.assign(g=2)]), "u", "v", group_by="g"
    )
    model.register(prefix="m_")
    return model.cells().where("g = 1").toPandas(), whole


def test_tiles_are_the_overlaps_of_the_cells(spark, towns):
    cells, found = towns[0], spark.sql("SELECT * FROM m_tiles(1, 0.3, 2)").toPandas()

    def shares(axis):
        low, high = (cells[f"{axis}_{end}"].to_numpy() for end in ("low", "high"))
        start, stop = (found[f"{axis}_{end}"].to_numpy()[:, None] for end in ("low", "high"))
        return (np.minimum(high, stop) - np.maximum(low, start)).clip(0) / (high - low)

    expected = (shares("x") * shares("y")) @ cells.probability
    np.testing.assert_allclose(found.probability, expected, atol=1e-3 / 3150, rtol=1e-9)
    np.testing.assert_allclose(found.x_low / 0.3, np.round(found.x_low / 0.3), atol=1e-9)
    assert ((found.y_low % 2 == 0) & (found.y_high == found.y_low + 2)).all()
    assert 0.999 < found.probability.sum() < 1 + 1e-9


def test_a_tile_of_whole_numbers_holds_what_group_by_gives_it(spark, towns):
    whole, found = towns[1], spark.sql("SELECT * FROM m_tiles(2, 5, 2)").toPandas()
    counted = whole.groupby([whole.u // 5 * 5, whole.v // 2 * 2]).size()
    estimated = found.set_index(["x_low", "y_low"]).probability * len(whole)
    for tile, events in counted[counted > 50].items():
        assert abs(estimated[tile] - events) < 3 * np.sqrt(events)
    assert len(found) < 1000


@pytest.mark.parametrize(
    ("call", "message"),
    [
        ("m_tiles(1, 1e-5, 1e-5)", "choose larger ones"),
        ("m_tiles(1, 0, 1)", "must be numbers above 0"),
        ("m_hot_spots(1, 80)", "level must be from 0 to 1"),
    ],
)
def test_an_absurd_argument_is_refused(spark, towns, call, message):
    with pytest.raises(Exception, match=message):
        spark.sql(f"SELECT * FROM {call}").collect()


def test_hot_spots_are_the_towns(spark, towns):
    found = spark.sql("SELECT * FROM m_hot_spots(1, 0.9)").toPandas()
    np.testing.assert_allclose(found[["x_peak", "y_peak"]], [*TOWNS], atol=0.25)
    np.testing.assert_allclose(found.probability, np.array([*TOWNS.values()]) / 3150, atol=0.03)
    assert (
        found.x_peak.between(found.x_low, found.x_high) & (found.x_high - found.x_low < 2.5)
    ).all()
    assert spark.sql("SELECT * FROM m_hot_spots(1, 0.1)").count() == 1


def test_geojson_has_a_polygon_and_properties_for_each_row(spark, capsys):
    query = """SELECT 0.5 AS x_low, 2 AS X_HIGH, -1D AS y_low, y_high, double('nan') AS ratio,
        concat('"', chr(27)) AS name, true AS is_hot, DATE '2026-01-31' AS day
        FROM VALUES (3), (NULL) AS t(y_high)"""
    print_geojson(spark.sql(query))
    first, second = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)["features"]
    assert first["geometry"]["coordinates"] == [[[0.5, -1], [2, -1], [2, 3], [0.5, 3], [0.5, -1]]]
    assert first["properties"] == {
        "ratio": None,
        "name": '"\x1b',
        "is_hot": True,
        "day": "2026-01-31",
    }
    assert second["geometry"] is None
    with pytest.raises(InputError, match="y_low is missing"):
        print_geojson(spark.sql(query).drop("y_low"))

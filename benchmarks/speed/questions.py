"""Put one question to a stored joint in a new session, and print its seconds: QUESTION MODEL...

The question is `sample`, `roll_up`, `drift`, or a number of events to score given x.
"""

import sys
import tempfile
import time
from pathlib import Path

from lowrank_spark import load
from lowrank_spark.cli.session import start_session

question, *outputs = sys.argv[1:]
with tempfile.NamedTemporaryFile() as log:
    spark = start_session(None, {"spark.driver.memory": "4g"}, Path(log.name))
model, *later = (load(spark, output) for output in outputs)
started = time.perf_counter()
if question == "sample":
    assert len(model.sample(1000).collect()) == 1000
elif question == "roll_up":
    countries = spark.range(2 * 10**7).selectExpr("id", "id % 200 AS country")
    aisles = spark.range(model.run["columns"]).selectExpr("id", "id % 20 AS aisle")
    assert abs(model.roll_up(countries, aisles).toPandas().probability.sum() - 1) < 1e-6
elif question.isdigit():
    events = spark.range(size := int(question)).selectExpr(
        f"id * {model.run['rows'] // size} AS a", "id AS b"
    )
    assert len(model.score(events, given="x").collect()) == size
else:
    drift = model.drift(*later)
    assert drift.top_cells.collect()
    assert drift.top_labels.collect()
    print(drift.total_variation, drift.noise, drift.p_value, file=sys.stderr)
print(time.perf_counter() - started)

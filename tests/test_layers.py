import re
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "lowrank_spark"
LAYERS = ["maths", "stages", "storage", "models", "cli"]


@pytest.mark.parametrize("layer", LAYERS[:-1])
def test_imports_run_one_way(layer):
    above = [rf"lowrank_spark\.{name}" for name in LAYERS[LAYERS.index(layer) + 1 :]]
    forbidden = re.compile(rf"(from|import) ({'|'.join(above + ['pyspark'] * (layer == 'maths'))})")
    assert [
        p.name for p in (PACKAGE / layer).rglob("*.py") if forbidden.search(p.read_text())
    ] == []

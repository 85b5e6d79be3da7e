"""python -m benchmarks.accuracy [experiments] [rivals] [percentiles] [next_days] [ablation]"""

import argparse
from pathlib import Path

from benchmarks.accuracy import ablation, experiments, next_days, percentiles, rivals

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument(
    "parts", nargs="*", default=["experiments", "rivals", "percentiles", "next_days", "ablation"]
)
parser.add_argument("--seeds", type=int, default=3)
parser.add_argument("--picture", type=Path, default=Path("docs/images/experiments.png"))
options = parser.parse_args()
seeds = range(options.seeds)
runs = {
    "experiments": lambda: experiments.run(seeds, options.picture),
    "rivals": lambda: rivals.run(seeds),
    "percentiles": percentiles.run,
    "next_days": next_days.run,
    "ablation": lambda: (ablation.joint(), ablation.density()),
}
for part in options.parts:
    runs[part]()

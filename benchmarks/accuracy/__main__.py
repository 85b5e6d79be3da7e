"""python -m benchmarks.accuracy [PART ...], of those that `PARTS` names"""

import argparse
from pathlib import Path

from benchmarks.accuracy import (
    ablation,
    baselines,
    error_bars,
    experiments,
    hot_spots,
    next_days,
    nights,
    percentiles,
    strongest_pairs,
)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("parts", nargs="*", help="all, if none is given")
parser.add_argument("--seeds", type=int, default=3)
parser.add_argument("--picture", type=Path, default=Path("docs/images/experiments.png"))
options = parser.parse_args()
seeds = range(options.seeds)
PARTS = {
    "experiments": lambda: experiments.run(seeds, options.picture),
    "joints": lambda: baselines.joints(seeds),
    "densities": lambda: baselines.densities(seeds),
    "hot_spots": lambda: hot_spots.run(seeds),
    "percentiles": percentiles.run,
    "error_bars": error_bars.run,
    "strongest_pairs": strongest_pairs.run,
    "next_days": next_days.run,
    "nights": nights.run,
    "ablation": lambda: (ablation.joint(), ablation.density()),
}
for part in options.parts or PARTS:
    PARTS[part]()

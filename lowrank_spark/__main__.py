"""`python -m lowrank_spark` is the `lowrank-spark` command."""

import sys

from lowrank_spark.cli.main import main

if __name__ == "__main__":
    sys.exit(main())

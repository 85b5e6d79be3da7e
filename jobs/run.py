"""For `spark-submit`: takes the arguments of `lowrank-spark run`."""

import sys

from lowrank_spark.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["run", *sys.argv[1:]]))

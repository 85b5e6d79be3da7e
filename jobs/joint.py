"""For `spark-submit`: takes the arguments of `lowrank-spark joint`."""

import sys

from lowrank_spark.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["joint", *sys.argv[1:]]))

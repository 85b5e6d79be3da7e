"""For `spark-submit`: takes the arguments of `lowrank-spark density`."""

import sys

from lowrank_spark.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["density", *sys.argv[1:]]))

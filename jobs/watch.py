"""For `spark-submit`: takes the arguments of `lowrank-spark watch`."""

import sys

from lowrank_spark.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["watch", *sys.argv[1:]]))

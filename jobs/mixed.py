"""For `spark-submit`: takes the arguments of `lowrank-spark mixed`."""

import sys

from lowrank_spark.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["mixed", *sys.argv[1:]]))

"""The `lowrank-spark` command, which is also `python -m lowrank_spark`."""

import sys

from lowrank_spark.errors import MissingLibrary, needed_for


def main() -> int:
    try:
        with needed_for("the command line"):
            from lowrank_spark.cli.main import main as run_command
    except MissingLibrary as error:
        print(f"lowrank-spark: {error}", file=sys.stderr)
        return 2
    return run_command()


if __name__ == "__main__":
    sys.exit(main())

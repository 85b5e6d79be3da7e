import pytest
from filelock import FileLock
from other_session import OTHER

from lowrank_spark.cli.main import main
from lowrank_spark.cli.session import start_session

# Tiny data: compiling for peak speed would only take a core away from the tests.
JAVA_OPTIONS = "-XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=512m"

# These spend their time in Delta's own queries on a few rows, where generating code costs more than
# it saves. The other modules, which test our expressions, run them compiled as users do.
INTERPRETED = ("commands", "files", "incremental", "keywords", "names_and_types", "storage")
INTERPRETED += ("nightly", "odd_files", "importance", "settings", "lake_life", "ml")
INTERPRETED += ("json", "event_types", "table_layouts", "derive", "own_writes", "histories")


@pytest.fixture(scope="session")
def quick_java():
    """For the shared session, and for the commands that tests start as processes."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAVA_TOOL_OPTIONS", JAVA_OPTIONS)
        yield


@pytest.fixture(scope="session")
def spark(tmp_path_factory, quick_java, pytestconfig):
    folder = tmp_path_factory.mktemp("spark")
    settings = {
        "spark.driver.memory": "3g",
        "spark.driver.defaultJavaOptions": "-XX:+UseSerialGC -Xms2g",
        "spark.sql.warehouse.dir": str(folder / "warehouse"),
        "spark.sql.session.timeZone": "UTC",
        "spark.sql.shuffle.partitions": "2",
        "spark.sql.maxPlanStringLength": "1000",
        "spark.sql.codegen.aggregate.fastHashMap.capacityBit": "16",  # as in a user's own session
    }
    if pytestconfig.getoption("other_settings"):
        settings |= OTHER
    # Each test process has a session. The first to start may have to fetch Delta's JARs.
    with FileLock(tmp_path_factory.getbasetemp().parent / "lowrank-spark-start.lock"):
        session = start_session("local[2]", settings, folder / "spark.log")
    yield session
    session.stop()


@pytest.fixture(scope="module", autouse=True)
def code_generation(spark, request):
    interpreted = request.path.stem.removeprefix("test_") in INTERPRETED
    spark.conf.set("spark.sql.codegen.factoryMode", "NO_CODEGEN" if interpreted else "FALLBACK")


@pytest.fixture
def setting(spark):
    """Change a setting of the shared session for one test."""
    before = {}

    def change(key, value):
        before.setdefault(key, spark.conf.get(key, None))
        spark.conf.set(key, value)

    yield change
    for key, value in before.items():
        spark.conf.unset(key) if value is None else spark.conf.set(key, value)


@pytest.fixture
def command(spark, capsys):
    """Run the command line in the shared session. Gives its status, output and error lines."""

    def run(*arguments):
        status = main([*map(str, arguments), "--quiet"])
        printed = capsys.readouterr()
        return status, printed.out, printed.err.splitlines()

    return run

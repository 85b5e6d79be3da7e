"""Which of S3A's settings tasks can follow. No store is contacted."""

import pytest

from lowrank_spark.lake.hadoop_files import HadoopFiles
from lowrank_spark.lake.s3_access import NoAccess, S3Settings, storage_options

KEYS = {"access.key": "id", "secret.key": "hush", "endpoint": "127.0.0.1:9"}
PROVIDER, S3A = "aws.credentials.provider", "org.apache.hadoop.fs.s3a"


@pytest.fixture
def access(spark):
    def under(settings):
        store = HadoopFiles(spark)
        for name, value in (KEYS | settings).items():
            store.hadoop.set(f"fs.s3a.{name}", value)  # which is this object's own copy
        return S3Settings.of(store, "lake")

    return under


@pytest.mark.parametrize(
    ("settings", "name", "expected"),
    [
        ({}, "attempts", 21),
        ({"bucket.lake.retry.limit": "30", "assumed.role.arn": "any"}, "attempts", 31),
        ({PROVIDER: "com.example.Vault"}, "connect_timeout", 30),
        ({"connection.establish.timeout": "2500"}, "connect_timeout", 2.5),
        ({"connection.timeout": "2m"}, "request_timeout", 120),
        (
            {"bucket.sea.encryption.algorithm": "SSE-C", "threads.max": "9"},
            "endpoint",
            "https://127.0.0.1:9",
        ),
        ({"connection.ssl.enabled": "false"}, "endpoint", "http://127.0.0.1:9"),
        ({"bucket.lake.path.style.access": "true"}, "is_path_style", True),
        ({"endpoint.region": "eu-west-1"}, "region", "eu-west-1"),
    ],
)
def test_settings_with_an_equivalent_are_carried_over(access, settings, name, expected):
    assert getattr(found := access(settings), name) == expected
    assert "hush" not in repr(found)


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"bucket.lake.encryption.key": "hush"}, "sets fs.s3a.encryption.key, which"),
        ({"requester.pays.enabled": "true"}, "sets fs.s3a.requester.pays.enabled"),
        ({"proxy.host": "127.0.0.1"}, "sets fs.s3a.proxy.host"),
        ({"endpoint": "http://user:hush@127.0.0.1"}, "more than a host"),
    ],
)
def test_any_other_setting_is_named_without_its_value(access, settings, reason):
    with pytest.raises(NoAccess, match=reason) as error:
        access(settings)
    assert "hush" not in str(error.value)


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        (
            KEYS | {"connection.ssl.enabled": "false", "bucket.lake.secret.key": "own"},
            {"endpoint_url": "http://127.0.0.1:9", "allow_http": "true", "region": "us-east-2"}
            | {"access_key_id": "id", "secret_access_key": "own"},
        ),
        ({"endpoint.region": "eu-west-1"}, {"region": "eu-west-1"}),
        (
            {"access.key": "id", "secret.key": "hush", "session.token": "t"},
            {"access_key_id": "id", "secret_access_key": "hush", "session_token": "t"},
        ),
        ({"access.key": "id", "secret.key": "hush", PROVIDER: "com.example.Vault"}, {}),
        ({PROVIDER: f"{S3A}.AnonymousAWSCredentialsProvider"}, {"skip_signature": "true"}),
    ],
)
def test_a_scorer_gets_the_sessions_settings(spark, setting, settings, expected):
    for name, value in settings.items():
        setting(f"fs.s3a.{name}", value)
    assert storage_options(spark, "s3a://lake/out") == {f"aws_{n}": v for n, v in expected.items()}
    assert storage_options(spark, "/lake/out") is None

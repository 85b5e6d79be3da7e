"""Reach S3 from Python tasks, under the settings that the session gives Hadoop's S3A connector.

Only settings with an exact equivalent in Arrow are accepted. The driver asks the connector for the
credentials that it has resolved, and they are passed to Arrow outright. So a task never looks for
others in the environment or on the network.
"""

import math
import re
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any
from urllib.parse import urlsplit

import pyarrow as pa
import pyarrow.fs
from py4j.protocol import Py4JError
from pyspark.sql import SparkSession

from lowrank_spark.distributed.serverless import all_settings
from lowrank_spark.lake.hadoop_files import S3A, HadoopFiles
from lowrank_spark.lake.spark_errors import first_line

_PREFIX = "fs.s3a."
_PROVIDERS = "org.apache.hadoop.fs.s3a."
_USUAL_PROVIDERS = " ".join(
    f"{_PROVIDERS}{kind}AWSCredentialsProvider" for kind in ("Temporary", "Simple")
)
_REGION_ELSEWHERE = "us-east-2"  # as S3A signs for another store than Amazon's
_AT_AMAZON = r"^(https://)?s3([.-][a-z\d-]+)?\.amazonaws\.com/?$"
_SESSION_CREDENTIALS = "software.amazon.awssdk.auth.credentials.AwsSessionCredentials"
_CARRIED_OVER = "endpoint endpoint.region connection.ssl.enabled path.style.access"
_OF_CREDENTIALS = """
    access.key secret.key session.token aws.credentials.provider assumed.role
"""
# These tune S3A's own buffers, pools, retries and commits. Each covers the names below it too.
_WITHOUT_EFFECT = """
    attempts block.size bucket.probe buffer.dir committer connection.acquisition connection.idle
    connection.establish connection.keepalive connection.maximum connection.request connection.ttl
    connection.timeout create.performance directory.marker downgrade.syncable.exceptions executor
    experimental.input.fadvise fast.upload impl input list.version max.total.tasks multiobjectdelete
    multipart paging prefetch readahead retry socket threads vectored
"""

# In seconds. Amazon's providers renew credentials five minutes before they expire, but not all of
# them say when that is. A task must start early enough to finish.
_LEAST_LIFETIME, _TIME_FOR_A_TASK = 300, 180
_ATTEMPTS_OF_A_PROBE = 3


class NoAccess(OSError):
    """Tasks cannot reach a bucket as Spark would. The message says why, and holds no secret."""


@dataclass(frozen=True)
class S3Settings:
    """Those of the connector's settings for one bucket that Arrow is given."""

    endpoint: str | None
    region: str | None
    is_path_style: bool
    is_plain_http: bool
    attempts: int
    connect_timeout: float
    """In seconds, as is the other."""
    request_timeout: float

    @classmethod
    def of(cls, store: HadoopFiles, bucket: str) -> "S3Settings":
        """Raises `NoAccess` if the session has one that only Spark can follow."""
        if store.hadoop.get("hadoop.security.credential.provider.path"):  # it may hold any setting
            raise NoAccess("the session keeps secrets in a Hadoop credential provider")
        settings = _bucket_settings(dict(store.hadoop.getPropsWithPrefix(_PREFIX)), bucket)
        _check_known(settings, _defaults(store))
        endpoint = settings.get("endpoint") and _with_scheme(settings["endpoint"], settings)
        if endpoint and not re.fullmatch(r"https?://[\w.:\[\]-]+/?", endpoint):
            raise NoAccess(f"{_PREFIX}endpoint is more than a host and a port")

        def seconds(name: str) -> float:
            unit = store.java("java.util.concurrent.TimeUnit").MILLISECONDS
            return float(store.hadoop.getTimeDurationHelper(name, settings[name], unit)) / 1000

        return cls(
            endpoint=endpoint.rstrip("/") if endpoint else None,
            region=settings.get("endpoint.region") or None,
            is_path_style=settings.get("path.style.access", "").lower() == "true",
            is_plain_http=settings.get("connection.ssl.enabled", "").lower() == "false",
            # Arrow has one limit, for throttling and for other faults.
            attempts=1 + max(int(settings[n]) for n in ("retry.limit", "retry.throttle.limit")),
            connect_timeout=seconds("connection.establish.timeout"),
            request_timeout=seconds("connection.timeout"),
        )


@dataclass(frozen=True)
class S3Access:
    url: str
    """Of the bucket."""
    settings: S3Settings
    region: str
    credentials: tuple[str, ...] = field(default=(), repr=False)
    """The key, its secret and any token; or nothing, for anonymous access."""
    expiry: float = field(default=math.inf, compare=False)
    """That of the credentials, in seconds since 1970."""

    @classmethod
    def of(cls, store: HadoopFiles, url: str) -> "S3Access":
        """Raises `NoAccess` unless Arrow reaches this place as the connector does.

        That is tried out, since Java may trust a certificate or know a route that Arrow does not.
        """
        if "S3FileSystem" not in vars(pyarrow.fs):
            raise NoAccess("this build of PyArrow lacks S3")
        scheme, _, path = store.absolute(url).partition("://")
        bucket = path.partition("/")[0]
        settings, root = S3Settings.of(store, bucket), f"{scheme}://{bucket}/"
        region = settings.region or _region_of_bucket(store, root, settings)
        access = cls(root, settings, region).renewed(store)
        impatient = replace(access, settings=replace(settings, attempts=_ATTEMPTS_OF_A_PROBE))
        try:
            with impatient.opened() as files:
                files.get_file_info(path)
        except NoAccess as error:
            raise NoAccess(f"Arrow cannot reach {root} ({first_line(error)})") from None
        return access

    @property
    def is_expiring(self) -> bool:
        """Whether it is too late to start a task with these credentials."""
        return time.time() + _TIME_FOR_A_TASK > self.expiry

    def renewed(self, store: HadoopFiles) -> "S3Access":
        """With the credentials that the connector would sign a request with now."""
        with _asking_connector(store, self.url) as connector:
            providers = connector.shareCredentials("lowrank_spark")
            try:
                found = providers.resolveCredentials()
            finally:
                providers.close()
            keys = found.accessKeyId(), found.secretAccessKey()
            if found.getClass().getName() != _SESSION_CREDENTIALS:
                return replace(self, credentials=keys if all(keys) else (), expiry=math.inf)
            told = found.expirationTime().orElse(None)
            expiry = told.getEpochSecond() if told else time.time() + _LEAST_LIFETIME
            return replace(self, credentials=(*keys, found.sessionToken()), expiry=expiry)

    @contextmanager
    def opened(self) -> Iterator[pyarrow.fs.FileSystem]:
        """Arrow's file system. Its errors become `NoAccess`, without the credentials."""
        try:
            yield _file_system(self)
        except (OSError, pa.ArrowException) as error:
            message = str(error)
            for secret in self.credentials:
                message = message.replace(secret, "***")
            raise NoAccess(message) from None


def task_access(store: HadoopFiles, url: str) -> S3Access | None:
    """How tasks reach this place, or None if it is local. Raises `NoAccess` if they cannot."""
    if store.plain_local(url):
        return None
    if store.system_class(url) != S3A:
        raise NoAccess("the files are in a store that only Spark is set up to reach")
    return S3Access.of(store, url)


@contextmanager
def _asking_connector(store: HadoopFiles, url: str) -> Iterator[Any]:
    """Its `S3AInternals`, which a vendor's build may lack."""
    try:
        yield store.system(url).getS3AInternals()
    except Py4JError as error:
        raise NoAccess(f"S3's connector does not answer ({first_line(error)})") from None


def _region_of_bucket(store: HadoopFiles, url: str, settings: S3Settings) -> str:
    if settings.endpoint and "amazonaws.com" not in settings.endpoint:
        return _REGION_ELSEWHERE
    with _asking_connector(store, url) as connector:
        return str(connector.getBucketMetadata().bucketRegion() or _REGION_ELSEWHERE)


def storage_options(spark: SparkSession, url: str) -> dict[str, str] | None:
    """The session's endpoint, region and keys for this place, as `deltalake` takes them.

    Where the settings hold no keys, it finds them as S3A does: in the environment, or by a role.
    """
    if not re.match("s3[an]?://", url):
        return None
    if store := HadoopFiles.of(spark):
        shown = dict(store.hadoop.getPropsWithPrefix(_PREFIX))
    else:
        parts = ((*name.partition(_PREFIX), value) for name, value in all_settings(spark).items())
        shown = {name: value for _, is_ours, name, value in parts if is_ours}
    settings = _bucket_settings(shown, urlsplit(url).netloc)
    options = {"aws_region": settings.get("endpoint.region", "")}
    if (endpoint := settings.get("endpoint")) and not re.search(_AT_AMAZON, endpoint):
        options["aws_endpoint_url"] = endpoint = _with_scheme(endpoint, settings)
        options["aws_allow_http"] = str(endpoint.startswith("http:")).lower()
        options["aws_region"] = options["aws_region"] or _REGION_ELSEWHERE
    if (keys := _keys_in(settings)) is not None:
        names = "aws_access_key_id", "aws_secret_access_key", "aws_session_token"
        options |= dict(zip(names, keys, strict=False)) or {"aws_skip_signature": "true"}
    return {name: value for name, value in options.items() if value}


def _with_scheme(endpoint: str, settings: Mapping[str, str]) -> str:
    is_plain = settings.get("connection.ssl.enabled", "").lower() == "false"
    return endpoint if "://" in endpoint else f"{'http' if is_plain else 'https'}://{endpoint}"


@lru_cache(maxsize=8)
def _file_system(access: S3Access) -> pyarrow.fs.FileSystem:
    settings, region = access.settings, access.region
    at_amazon = f"s3.{region}.amazonaws.com" + ".cn" * region.startswith("cn-")
    usual = f"{'http' if settings.is_plain_http else 'https'}://{at_amazon}"
    scheme, host = (settings.endpoint or usual).split("://")
    keys = zip(("access_key", "secret_key", "session_token"), access.credentials, strict=False)
    return pyarrow.fs.S3FileSystem(
        **dict(keys),
        anonymous=not access.credentials,
        region=region,
        scheme=scheme,
        endpoint_override=host,
        force_virtual_addressing=not settings.is_path_style,
        connect_timeout=settings.connect_timeout,
        request_timeout=settings.request_timeout,
        retry_strategy=pyarrow.fs.AwsStandardS3RetryStrategy(settings.attempts),
    )


def _bucket_settings(settings: Mapping[str, str], bucket: str) -> dict[str, str]:
    """The general settings, overridden by the bucket's own."""
    prefix = f"bucket.{bucket}."
    general = {n: v for n, v in settings.items() if not n.startswith("bucket.")}
    own = {n.removeprefix(prefix): v for n, v in settings.items() if n.startswith(prefix)}
    # A bucket's secrets may also be written with the whole name after its prefix.
    spelt_out = {n.removeprefix(_PREFIX): v for n, v in own.items() if n.startswith(_PREFIX)}
    own = {n: v for n, v in own.items() if not n.startswith(_PREFIX)}
    return {name: value.strip() for name, value in (general | spelt_out | own).items()}


def _defaults(store: HadoopFiles) -> dict[str, str]:
    shipped: Any = store.java("org.apache.hadoop.conf.Configuration")(False)
    shipped.addResource("core-default.xml")
    return {name: value.strip() for name, value in shipped.getPropsWithPrefix(_PREFIX).items()}


def _check_known(settings: Mapping[str, str], defaults: Mapping[str, str]) -> None:
    families = tuple(f"{name}." for name in (_WITHOUT_EFFECT + _OF_CREDENTIALS).split())
    for name, value in sorted(settings.items()):
        is_known = name in _CARRIED_OVER.split() or f"{name}.".startswith(families)
        if not is_known and value != defaults.get(name, ""):
            raise NoAccess(f"the session sets {_PREFIX}{name}, which only Spark can follow")


def _keys_in(settings: Mapping[str, str]) -> tuple[str, ...] | None:
    """Those of the first provider that has any, as S3A goes through them; None if it would look
    elsewhere.
    """
    keys = tuple(settings.get(name, "") for name in ("access.key", "secret.key", "session.token"))
    provided = {
        f"{_PROVIDERS}TemporaryAWSCredentialsProvider": keys,
        f"{_PROVIDERS}SimpleAWSCredentialsProvider": keys[:2],
        f"{_PROVIDERS}AnonymousAWSCredentialsProvider": (),
    }
    providers = settings.get("aws.credentials.provider", _USUAL_PROVIDERS)
    for provider in providers.replace(",", " ").split():
        if provider not in provided or all(provided[provider]):
            return provided.get(provider)
    return None

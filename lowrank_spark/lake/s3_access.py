"""Reach S3 from Python tasks, under the settings that the session gives Hadoop's S3A connector.

Only settings with an exact equivalent in Arrow are accepted. Credentials are always passed to Arrow
outright, so that it never looks for others in the environment or on the network.
"""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cache
from typing import Any
from urllib.parse import urlsplit

import pyarrow.fs
from pyspark.sql import SparkSession

from lowrank_spark.distributed.serverless import all_settings
from lowrank_spark.lake.hadoop_files import HadoopFiles

_FILE_SYSTEM = "org.apache.hadoop.fs.s3a.S3AFileSystem"
_PREFIX = "fs.s3a."
_PROVIDERS = "org.apache.hadoop.fs.s3a."
_USUAL_PROVIDERS = " ".join(
    f"{_PROVIDERS}{kind}AWSCredentialsProvider" for kind in ("Temporary", "Simple")
)
_REGION_ELSEWHERE = "us-east-2"  # as S3A signs for another store than Amazon's
_AT_AMAZON = r"^(https://)?s3([.-][a-z\d-]+)?\.amazonaws\.com/?$"
_TIMEOUT = 200  # seconds, as in S3A; Arrow would give up on a store that is silent for three
_CARRIED_OVER = """
    access.key secret.key session.token aws.credentials.provider endpoint endpoint.region
    connection.ssl.enabled path.style.access
"""
# These tune S3A's own buffers, pools, retries and commits. Each covers the names below it too.
_WITHOUT_EFFECT = """
    attempts block.size bucket.probe buffer.dir committer connection.acquisition connection.idle
    connection.establish connection.keepalive connection.maximum connection.request connection.ttl
    connection.timeout create.performance directory.marker downgrade.syncable.exceptions executor
    experimental.input.fadvise fast.upload impl input list.version max.total.tasks multiobjectdelete
    multipart paging prefetch readahead retry socket threads vectored
"""


class NoAccess(OSError):
    """Tasks cannot reach a bucket as Spark would. The message says why, and holds no secret."""


@dataclass(frozen=True)
class S3Access:
    endpoint: str
    region: str
    is_path_style: bool
    credentials: tuple[str, ...] = field(repr=False)
    """The key, its secret and any token; or nothing, for anonymous access."""

    @classmethod
    def of(cls, store: HadoopFiles, bucket: str) -> "S3Access":
        """Raises `NoAccess` unless Arrow can be given the session's settings for this bucket."""
        if "S3FileSystem" not in vars(pyarrow.fs):
            raise NoAccess("this build of PyArrow lacks S3")
        if store.hadoop.get("hadoop.security.credential.provider.path"):
            raise NoAccess("the session keeps credentials in a Hadoop credential provider")
        settings = _bucket_settings(dict(store.hadoop.getPropsWithPrefix(_PREFIX)), bucket)
        _check_known(settings, _defaults(store))
        endpoint, region = (settings.get(name, "") for name in ("endpoint", "endpoint.region"))
        if not region and (not endpoint or "amazonaws.com" in endpoint):
            raise NoAccess(f"{_PREFIX}endpoint.region is not set")
        region = region or _REGION_ELSEWHERE
        at_amazon = f"s3.{region}.amazonaws.com" + ".cn" * region.startswith("cn-")
        endpoint = _with_scheme(endpoint or at_amazon, settings)
        if not re.fullmatch(r"https?://[\w.:\[\]-]+/?", endpoint):
            raise NoAccess(f"{_PREFIX}endpoint is more than a host and a port")
        is_path_style = settings.get("path.style.access", "").lower() == "true"
        return cls(endpoint.rstrip("/"), region, is_path_style, _credentials(settings))

    @contextmanager
    def opened(self) -> Iterator[pyarrow.fs.FileSystem]:
        """Arrow's file system. Its errors become `NoAccess`, without the credentials."""
        try:
            yield _file_system(self)
        except OSError as error:
            message = str(error)
            for secret in self.credentials:
                message = message.replace(secret, "***")
            raise NoAccess(message) from None


def task_access(store: HadoopFiles, url: str) -> S3Access | None:
    """How tasks reach this place, or None if it is local. Raises `NoAccess` if they cannot."""
    if store.plain_local(url):
        return None
    if store.system_class(url) != _FILE_SYSTEM:
        raise NoAccess("the files are in a store that only Spark is set up to reach")
    return S3Access.of(store, urlsplit(store.absolute(url)).netloc)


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
    with suppress(NoAccess):
        keys = _credentials({"aws.credentials.provider": _USUAL_PROVIDERS} | settings)
        names = "aws_access_key_id", "aws_secret_access_key", "aws_session_token"
        options |= dict(zip(names, keys, strict=False)) or {"aws_skip_signature": "true"}
    return {name: value for name, value in options.items() if value}


def _with_scheme(endpoint: str, settings: Mapping[str, str]) -> str:
    is_plain = settings.get("connection.ssl.enabled", "").lower() == "false"
    return endpoint if "://" in endpoint else f"{'http' if is_plain else 'https'}://{endpoint}"


@cache
def _file_system(access: S3Access) -> pyarrow.fs.FileSystem:
    scheme, host = access.endpoint.split("://")
    keys = zip(("access_key", "secret_key", "session_token"), access.credentials, strict=False)
    return pyarrow.fs.S3FileSystem(
        **dict(keys),
        anonymous=not access.credentials,
        region=access.region,
        scheme=scheme,
        endpoint_override=host,
        force_virtual_addressing=not access.is_path_style,
        request_timeout=_TIMEOUT,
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
    families = tuple(f"{name}." for name in _WITHOUT_EFFECT.split())
    for name, value in sorted(settings.items()):
        is_known = name in _CARRIED_OVER.split() or f"{name}.".startswith(families)
        if not is_known and value != defaults.get(name, ""):
            raise NoAccess(f"the session sets {_PREFIX}{name}, which only Spark can follow")


def _credentials(settings: Mapping[str, str]) -> tuple[str, ...]:
    """Those of the first provider that has any, as S3A goes through them."""
    keys = tuple(settings.get(name, "") for name in ("access.key", "secret.key", "session.token"))
    provided = {
        f"{_PROVIDERS}TemporaryAWSCredentialsProvider": keys,
        f"{_PROVIDERS}SimpleAWSCredentialsProvider": keys[:2],
        f"{_PROVIDERS}AnonymousAWSCredentialsProvider": (),
    }
    for provider in settings.get("aws.credentials.provider", "").replace(",", " ").split():
        if provider not in provided:
            raise NoAccess(f"S3's credentials come from {provider.rpartition('.')[2]}")
        if all(provided[provider]):
            return provided[provider]
    raise NoAccess("the session's settings hold no keys for S3")

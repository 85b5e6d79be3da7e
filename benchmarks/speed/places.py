"""Events on S3, as moto serves it on loopback, and in a Hive catalog; and a local cluster."""

import os
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pyspark


@contextmanager
def on_s3(folder):
    """Serve the folder's files as `s3a://lake/events`, and give Spark's settings for that."""
    import boto3

    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
    host, port = _free_address()
    command = sys.executable, "-m", "moto.server", "-H", host, "-p", str(port)
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as server:
        try:
            while not _answers(host, port) and server.poll() is None:
                time.sleep(0.2)
            endpoint, keys = f"http://{host}:{port}", ("test", "test")
            client = boto3.client(
                "s3",
                "us-east-1",
                endpoint_url=endpoint,
                aws_access_key_id=keys[0],
                aws_secret_access_key=keys[1],
            )
            client.create_bucket(Bucket="lake")
            for file in folder.glob("*.parquet"):
                client.put_object(Bucket="lake", Key=f"events/{file.name}", Body=file.read_bytes())
            settings = {
                "endpoint": endpoint,
                "endpoint.region": "us-east-1",
                "path.style.access": "true",
                "aws.credentials.provider": "org.apache.hadoop.fs.s3a.SimpleAWSCredentialsProvider",
                "access.key": keys[0],
                "secret.key": keys[1],
            }
            connector = {"spark.jars.packages": "org.apache.hadoop:hadoop-aws:3.5.0"}
            yield connector | {
                f"spark.hadoop.fs.s3a.{key}": value for key, value in settings.items()
            }
        finally:
            server.kill()


def metastore(folder):
    """Spark's settings for a Hive metastore and its warehouse in this folder."""
    return {
        "spark.sql.catalogImplementation": "hive",
        "spark.sql.warehouse.dir": str(folder / "warehouse"),
        "spark.hadoop.javax.jdo.option.ConnectionURL": f"jdbc:derby:{folder}/metastore;create=true",
        "spark.driver.extraJavaOptions": f"-Dderby.stream.error.file={folder}/derby.log",
    }


@contextmanager
def standalone_cluster(folder):
    """A master and two workers of one core each, on loopback. Gives its URL and some settings."""
    home, (host, port) = Path(pyspark.__file__).parent, _free_address()
    os.environ |= {"SPARK_LOCAL_IP": host, "PYSPARK_PYTHON": sys.executable}
    master = f"spark://{host}:{port}"

    with ExitStack() as running:

        def start(name, *arguments):
            program = home / "bin/spark-class", f"org.apache.spark.deploy.{name}"
            place = "-h", host, "--webui-port", _free_address()[1]
            server = subprocess.Popen(
                [*map(str, (*program, *place, *arguments))],
                env={**os.environ, "SPARK_HOME": str(home)},
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
            )
            running.enter_context(server)
            running.callback(server.terminate)
            return server

        server = start("master.Master", "-p", port)
        while not _answers(host, port) and server.poll() is None:
            time.sleep(0.2)
        for name in ("one", "two"):
            start("worker.Worker", "-c", 1, "-m", "4g", "-d", folder / name, master)
        time.sleep(10)  # for the workers to register
        yield master, {"spark.executor.memory": "4g", "spark.driver.host": host}


def _free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()


def _answers(host, port):
    with socket.socket() as probe:
        return probe.connect_ex((host, port)) == 0

"""Real Spark on this machine: a driver and executors in separate processes, all on loopback."""

import os
import sys
from contextlib import contextmanager, suppress
from pathlib import Path
from unittest import mock

import psutil

ROOT = Path(__file__).resolve().parents[2]


@contextmanager
def local_spark(scratch, executors=2, megabytes=1024, *, brief=True):
    import pyspark
    from pyspark import SparkContext
    from pyspark.sql import SparkSession

    # A standalone worker keeps its executors' folders under SPARK_HOME.
    home, installed = Path(scratch, "home"), Path(pyspark.__file__).parent
    home.mkdir(parents=True)
    for name in ("bin", "jars", "python"):
        (home / name).symlink_to(installed / name)
    environment = {
        # Short jobs end before the optimizing compiler has paid for itself.
        **({"JAVA_TOOL_OPTIONS": "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC"} if brief else {}),
        "SPARK_HOME": str(home),
        "SPARK_LOCAL_IP": "127.0.0.1",
        "SPARK_LOCAL_DIRS": str(scratch),
        "SPARK_SCALA_VERSION": "2.13",
        "PYSPARK_PYTHON": sys.executable,
        "PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "connectors")]),
    }
    config = {
        "spark.master": f"local-cluster[{executors},1,{megabytes}]",
        "spark.executor.memory": f"{megabytes}m",
        "spark.driver.host": "127.0.0.1",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.log.level": "ERROR",
        "spark.sql.warehouse.dir": str(Path(scratch, "warehouse")),
    }
    with mock.patch.dict(os.environ, environment):
        spark = SparkSession.builder.config(map=config).getOrCreate()
        gateway = SparkContext._gateway
        try:
            yield spark
        finally:
            spark.stop()
            gateway.shutdown()
            gateway.proc.stdin.close()  # the driver's JVM ends with its input
            gateway.proc.wait(60)
            SparkContext._gateway = SparkContext._jvm = None


def processes(spark):
    """The driver's JVM, and all that it has started."""
    driver = psutil.Process(spark.sparkContext._gateway.proc.pid)
    return [driver, *driver.children(recursive=True)]


def an_executor(spark):
    """Spark also starts short-lived processes, which may end while they are looked at."""
    for process in processes(spark):
        with suppress(psutil.NoSuchProcess):
            if "--executor-id" in process.cmdline():
                return process
    raise AssertionError("no executor is running")

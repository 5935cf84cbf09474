"""A Kafka broker for tests and benchmarks: real Apache Kafka wherever Java can run it.

`python -m tests.support.broker` keeps one running. STREAMSEG_TEST_KAFKA=HOST:PORT makes tests use
it, or any other broker on which they may create topics.
"""

import base64
import os
import shutil
import signal
import socket
import subprocess
import tempfile
import time
import uuid
import warnings
from contextlib import ExitStack, contextmanager
from pathlib import Path

from confluent_kafka import KafkaException, Producer
from confluent_kafka.admin import AdminClient, NewTopic
from filelock import FileLock

from streamseg_connectors.kafka.mock import builtin_cluster

KAFKA_VERSION = "4.4.0"
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "streamseg-tests"
QUIET = {"log_level": 0}

POM = f"""<project>
  <modelVersion>4.0.0</modelVersion>
  <groupId>streamseg</groupId><artifactId>test-broker</artifactId><version>1</version>
  <dependencies>
    <dependency>
      <groupId>org.apache.kafka</groupId><artifactId>kafka_2.13</artifactId>
      <version>{KAFKA_VERSION}</version>
    </dependency>
    <dependency>
      <groupId>org.slf4j</groupId><artifactId>slf4j-simple</artifactId><version>1.7.36</version>
    </dependency>
  </dependencies>
</project>
"""

# A small, quickly started JVM: the broker shares the machine with what is being tested.
JVM = ["-Xmx512m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1", "-XX:-UsePerfData"]

SINGLE_NODE = {
    "process.roles": "broker,controller",
    "node.id": 1,
    "controller.listener.names": "CONTROLLER",
    "inter.broker.listener.name": "PLAINTEXT",
    "listener.security.protocol.map": "CONTROLLER:PLAINTEXT,PLAINTEXT:PLAINTEXT,SASL_SSL:SASL_SSL",
    "auto.create.topics.enable": "false",
    "offsets.topic.replication.factor": 1,
    "offsets.topic.num.partitions": 1,
    "transaction.state.log.replication.factor": 1,
    "transaction.state.log.min.isr": 1,
    "transaction.state.log.num.partitions": 1,
    "group.initial.rebalance.delay.ms": 0,
    "group.min.session.timeout.ms": 1000,
    # A killed node may register again only once its last session has run out.
    "broker.session.timeout.ms": 6000,
    "broker.heartbeat.interval.ms": 500,
    "log.cleaner.dedupe.buffer.size": 8 << 20,
    "log.cleaner.backoff.ms": 500,
}


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_for(condition, what="the condition", timeout=180):
    """The first true value of `condition()`."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {timeout} s for {what}")
        time.sleep(0.05)
    return value


class Broker:
    """A broker that is already running."""

    real = True

    def __init__(self, address):
        self.address = address

    def config(self, **more):
        """Settings for a client; `group_id=` stands for `group.id`."""
        more = {name.replace("_", "."): value for name, value in more.items()}
        return {"bootstrap.servers": self.address, **QUIET, **more}

    def admin(self):
        """Keep the result in a variable while its futures are pending."""
        return AdminClient(self.config())

    def topic(self, partitions=1, name=None, config=None):
        """Create a topic, by default under a fresh name, and return that name."""
        name = name or f"test-{uuid.uuid4().hex[:12]}"
        admin = self.admin()
        admin.create_topics([NewTopic(name, partitions, config=config or {})])[name].result()
        wait_for(lambda: self.partitions(name) == partitions, f"topic {name}")
        return name

    def partitions(self, topic):
        """How many of the topic's partitions have a leader."""
        found = self.admin().list_topics(timeout=60).topics.get(topic)
        return sum(part.leader >= 0 for part in found.partitions.values()) if found else 0


class MockBroker(Broker):
    """librdkafka's built-in cluster. It gives every topic four partitions of a few MB."""

    real = False

    def topic(self, partitions=1, name=None, config=None):
        name = name or f"test-{uuid.uuid4().hex[:12]}"
        Producer(self.config()).list_topics(name, timeout=60)
        return name


class LocalBroker(Broker):
    """One KRaft node on loopback, which can be stopped and started again."""

    def __init__(self, folder, properties=None, sasl_port=None):
        super().__init__(f"127.0.0.1:{free_port()}")
        self._process = None
        self._log = Path(folder) / "broker.log"
        self._properties = Path(folder) / "server.properties"
        controller = f"127.0.0.1:{free_port()}"
        listeners = f"PLAINTEXT://{self.address}"
        if sasl_port:
            listeners += f",SASL_SSL://127.0.0.1:{sasl_port}"
        settings = SINGLE_NODE | {
            "listeners": f"{listeners},CONTROLLER://{controller}",
            "advertised.listeners": listeners,
            "controller.quorum.voters": f"1@{controller}",
            "log.dirs": Path(folder) / "data",
            **(properties or {}),
        }
        self._properties.write_text("".join(f"{k}={v}\n" for k, v in settings.items()))
        cluster = base64.urlsafe_b64encode(b"s" + os.urandom(15)).decode().rstrip("=")
        formatting = self._java("kafka.tools.StorageTool", "format", "-t", cluster, "-c")
        if formatting.wait():
            raise RuntimeError(f"Kafka's storage was not formatted:\n{self._log.read_text()}")

    def start(self):
        self._process = self._java("kafka.Kafka")
        admin = self.admin()
        wait_for(lambda: self._answers(admin), "the broker to start")

    def stop(self, *, kill=False):
        if self._process:
            self._process.send_signal(signal.SIGKILL if kill else signal.SIGTERM)
            self._process.wait()
            self._process = None

    def _java(self, *arguments):
        command = ["java", *JVM, "-cp", f"{kafka_jars()}/*", *arguments, self._properties]
        with self._log.open("ab") as log:
            return subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)

    def _answers(self, admin):
        if self._process.poll() is not None:
            raise RuntimeError(f"the broker stopped:\n{self._log.read_text()[-4000:]}")
        try:
            return admin.list_topics(timeout=1).brokers
        except KafkaException:
            return False


def kafka_jars():
    """The folder of Kafka's jars, which Maven fetches once for each machine."""
    jars = CACHE / f"kafka-{KAFKA_VERSION}"
    CACHE.mkdir(parents=True, exist_ok=True)
    with FileLock(CACHE / "lock"), tempfile.TemporaryDirectory(dir=CACHE) as scratch:
        if not jars.is_dir():
            Path(scratch, "pom.xml").write_text(POM)
            command = ["mvn", "-q", "-B", "dependency:copy-dependencies", "-DoutputDirectory=jars"]
            done = subprocess.run(command, cwd=scratch, capture_output=True, text=True)
            if done.returncode:
                raise RuntimeError(f"Maven could not fetch Kafka:\n{done.stdout[-2000:]}")
            Path(scratch, "jars").rename(jars)
    return jars


def why_no_kafka():
    """Why Apache Kafka cannot be started here, or None. With CI=true, a reason is an error."""
    needed = ["java"] if (CACHE / f"kafka-{KAFKA_VERSION}").is_dir() else ["java", "mvn"]
    missing = [tool for tool in needed if not shutil.which(tool)]
    if not missing:
        return None
    reason = f"Apache Kafka cannot be started without {' and '.join(missing)}"
    if os.environ.get("CI") == "true":
        raise RuntimeError(f"{reason}, and CI=true demands a real broker")
    return reason


@contextmanager
def local_broker(**options):
    """A started broker of one's own."""
    with tempfile.TemporaryDirectory(prefix="streamseg-kafka-") as folder, ExitStack() as stack:
        broker = LocalBroker(folder, **options)
        stack.callback(broker.stop, kill=True)
        broker.start()
        yield broker


@contextmanager
def any_broker():
    """The broker in STREAMSEG_TEST_KAFKA, or else a new real one, or else the mock."""
    if address := os.environ.get("STREAMSEG_TEST_KAFKA"):
        yield Broker(address)
    elif reason := why_no_kafka():
        warnings.warn(f"{reason}: using librdkafka's mock cluster instead", stacklevel=1)
        with builtin_cluster() as address:
            yield MockBroker(address)
    else:
        with local_broker() as broker:
            yield broker


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with local_broker() as running:
        print(f"export STREAMSEG_TEST_KAFKA={running.address}", flush=True)
        signal.pause()

"""A Kafka broker for tests and benchmarks: real Apache Kafka wherever Java can run it.

`python -m tests.support.broker` keeps one running. STREAMSEG_TEST_KAFKA=HOST:PORT makes tests use
it, or any other broker on which they may create topics. `local_cluster` starts three nodes.
"""

import base64
import itertools
import os
import shutil
import signal
import socket
import subprocess
import tempfile
import threading
import time
import uuid
import warnings
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from confluent_kafka import KafkaException, Producer
from confluent_kafka.admin import AdminClient, NewTopic
from filelock import FileLock

from streamseg_connectors.kafka.mock import builtin_cluster

KAFKA_VERSION = "4.4.0"
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "streamseg-tests"
QUIET = {"log_level": 0}
_PORTS = itertools.count(10_000 + os.getpid() * 97 % 20_000)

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

PROPERTIES = {
    "process.roles": "broker,controller",
    "controller.listener.names": "CONTROLLER",
    "inter.broker.listener.name": "PEERS",
    "listener.security.protocol.map": (
        "CONTROLLER:PLAINTEXT,PEERS:PLAINTEXT,PLAINTEXT:PLAINTEXT,SASL_SSL:SASL_SSL"
    ),
    "auto.create.topics.enable": "false",
    "offsets.topic.num.partitions": 1,
    "transaction.state.log.min.isr": 1,
    "transaction.state.log.num.partitions": 1,
    "group.initial.rebalance.delay.ms": 0,
    "group.min.session.timeout.ms": 1000,
    # A killed node keeps its partitions, and may not register again, until its session runs out.
    "broker.session.timeout.ms": 6000,
    "broker.heartbeat.interval.ms": 500,
    "log.cleaner.dedupe.buffer.size": 8 << 20,
    "log.cleaner.backoff.ms": 500,
    "num.network.threads": 1,
    "num.io.threads": 2,
}
REPLICATION = [
    "default.replication.factor",
    "offsets.topic.replication.factor",
    "transaction.state.log.replication.factor",
]


def free_port():
    """Below the ports that the kernel gives to clients, one of which could take it meanwhile."""
    while True:
        with suppress(OSError), socket.socket() as probe:
            probe.bind(("127.0.0.1", next(_PORTS)))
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
        """Create a topic, by default under a fresh name, and return that name.

        `partitions` is their number, or for each one the ids of its nodes, the leader first.
        """
        name = name or f"test-{uuid.uuid4().hex[:12]}"
        if isinstance(partitions, int):
            count, placed = partitions, {}
        else:
            count, placed = len(partitions), {"replica_assignment": partitions}
        admin = self.admin()
        admin.create_topics([NewTopic(name, count, config=config or {}, **placed)])[name].result()
        wait_for(lambda: self.partitions(name) == count, f"topic {name}")
        return name

    def delete(self, topic):
        admin = self.admin()
        admin.delete_topics([topic])[topic].result()
        wait_for(lambda: not self.replicas(topic), f"topic {topic} to go")

    def recreate(self, topic, partitions=1):
        self.delete(topic)
        self.topic(partitions, topic)

    def partitions(self, topic):
        """How many of the topic's partitions have a leader."""
        return sum(part.leader >= 0 for part in self.replicas(topic))

    def replicas(self, topic):
        """Each partition's `leader`, `replicas` and `isrs`."""
        found = self.admin().list_topics(timeout=60).topics.get(topic)
        return [found.partitions[number] for number in sorted(found.partitions)] if found else []


class MockBroker(Broker):
    """librdkafka's built-in cluster. It gives every topic four partitions of a few MB."""

    real = False

    def topic(self, partitions=1, name=None, config=None):
        name = name or f"test-{uuid.uuid4().hex[:12]}"
        Producer(self.config()).list_topics(name, timeout=60)
        return name


class Link:
    """A relay on loopback between the clients and one node, which stands for the network."""

    def __init__(self, port):
        self.is_up = True
        self._target = ("127.0.0.1", port)
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self._sockets = set()
        threading.Thread(target=self._accept, daemon=True).start()

    def cut(self):
        """Break the open connections. Clients may connect again at once."""
        for end in list(self._sockets):
            with suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)

    @contextmanager
    def down(self):
        """No client reaches the node, which still leads its partitions."""
        self.is_up = False
        self.cut()
        try:
            yield
        finally:
            self.is_up = True

    def close(self):
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _accept(self):
        with suppress(OSError):
            while True:
                client, _ = self._listener.accept()
                threading.Thread(target=self._relay, args=(client,), daemon=True).start()

    def _relay(self, client):
        with suppress(OSError), client, socket.create_connection(self._target) as node:
            self._sockets.add(client)
            for end in (client, node):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            if self.is_up:
                threading.Thread(target=_copy, args=(node, client), daemon=True).start()
                _copy(client, node)
        self._sockets.discard(client)


def _copy(source, target):
    with suppress(OSError):
        while data := source.recv(1 << 18):
            target.sendall(data)
    with suppress(OSError):
        target.shutdown(socket.SHUT_RDWR)


class Node(Broker):
    """One KRaft node on loopback, which can be stopped and started again."""

    def __init__(self, folder, number, voters, properties=None, sasl_port=None):
        """`voters` has each node's controller address. Nodes of a cluster are behind a `link`."""
        port = free_port()
        self.number, self.data = number, Path(folder, "data")
        self.link = Link(port) if len(voters) > 1 else None
        super().__init__(f"127.0.0.1:{self.link.port if self.link else port}")
        self._process = None
        self._log = Path(folder, "broker.log")
        self._properties = Path(folder, "server.properties")
        others = f"PEERS://127.0.0.1:{free_port()}"
        if sasl_port:
            others += f",SASL_SSL://127.0.0.1:{sasl_port}"
        settings = {
            **PROPERTIES,
            **dict.fromkeys(REPLICATION, len(voters)),
            "node.id": number,
            "listeners": f"PLAINTEXT://127.0.0.1:{port},{others},CONTROLLER://{voters[number]}",
            "advertised.listeners": f"PLAINTEXT://{self.address},{others}",
            "controller.quorum.voters": ",".join(f"{n}@{at}" for n, at in voters.items()),
            "log.dirs": self.data,
            **(properties or {}),
        }
        Path(folder).mkdir()
        self._properties.write_text("".join(f"{k}={v}\n" for k, v in settings.items()))

    def format(self, like=None):
        """Make the node's storage. Copying another node's saves starting a JVM."""
        if like:
            meta = shutil.copytree(like.data, self.data) / "meta.properties"
            own = {"node.id": self.number, "directory.id": _new_id()}
            kept = [line for line in meta.read_text().splitlines() if line.split("=")[0] not in own]
            meta.write_text("\n".join([*kept, *(f"{k}={v}" for k, v in own.items())]))
        elif self._java("kafka.tools.StorageTool", "format", "-t", _new_id(), "-c").wait():
            raise RuntimeError(f"Kafka's storage was not formatted:\n{self._log.read_text()}")

    def launch(self):
        """Start the process, unless it runs, and do not wait for it."""
        self._process = self._process or self._java("kafka.Kafka")

    def start(self):
        self.launch()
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
            return self.number in admin.list_topics(timeout=1).brokers
        except KafkaException:
            return False


class LocalCluster(Broker):
    """Nodes 1, 2 and 3. Topics are on all three by default, and any one node may be down."""

    def __init__(self, nodes):
        super().__init__(",".join(node.address for node in nodes.values()))
        self.nodes = nodes

    def is_replicated(self, topic):
        """Whether every replica of the topic is in sync."""
        parts = self.replicas(topic)
        return parts and all(p.leader >= 0 and len(p.isrs) == len(p.replicas) for p in parts)

    def start(self):
        """Start whichever nodes are down."""
        for node in self.nodes.values():
            node.launch()
        for node in self.nodes.values():
            node.start()


def _new_id():
    return base64.urlsafe_b64encode(b"s" + os.urandom(15)).decode().rstrip("=")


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
def _formatted_nodes(count, **options):
    voters = {number: f"127.0.0.1:{free_port()}" for number in range(1, count + 1)}
    with tempfile.TemporaryDirectory(prefix="streamseg-kafka-") as folder, ExitStack() as stack:
        nodes = {}
        for number in voters:
            node = Node(Path(folder, str(number)), number, voters, **options)
            stack.callback(node.stop, kill=True)
            if node.link:
                stack.callback(node.link.close)
            node.format(like=nodes.get(1))
            nodes[number] = node
        yield nodes


@contextmanager
def local_broker(**options):
    """A started broker of one's own."""
    with _formatted_nodes(1, **options) as nodes:
        nodes[1].start()
        yield nodes[1]


@contextmanager
def local_cluster(**options):
    """A started cluster of three nodes."""
    with _formatted_nodes(3, **options) as nodes:
        cluster = LocalCluster(nodes)
        cluster.start()
        yield cluster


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

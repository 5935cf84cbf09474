"""The container files' structure, and their commands run outside a container."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from tests.support.broker import free_port
from tests.support.service import Service, last_segments

ROOT = Path(__file__).parents[2]
COMPOSE = yaml.safe_load((ROOT / "docker-compose.yml").read_text())
SERVICES = COMPOSE["services"]
DOCKERFILE = (ROOT / "Dockerfile").read_text()


def test_ports_are_published_on_loopback_and_servers_have_health_checks_and_volumes():
    servers = [service for service in SERVICES.values() if "ports" in service]
    ports = [port for service in servers for port in service["ports"]]
    assert len(set(ports)) == len(servers) == 4
    assert all(port.startswith("127.0.0.1:") for port in ports)
    assert all(service["healthcheck"]["test"] for service in servers)
    assert {service["volumes"][0].split(":")[0] for service in servers} == set(COMPOSE["volumes"])


def test_the_image_is_built_from_files_that_exist_and_does_not_run_as_root():
    admitted = re.findall(r"^!(.+)", (ROOT / ".dockerignore").read_text(), re.MULTILINE)
    copies = re.findall(r"^COPY (?!--from)(.+) \S+$", DOCKERFILE, re.MULTILINE)
    assert sorted(" ".join(copies).split()) == sorted(admitted)
    assert all((ROOT / name).exists() for name in admitted)
    assert re.findall(r"^USER (.+)", DOCKERFILE, re.MULTILINE) == ["10001"]


@pytest.mark.parametrize("names", [["streamseg"], ["worker-1", "worker-2"]], ids=["one", "two"])
def test_the_commands_work_together(real_broker, tmp_path, request, names):
    topic = f"{real_broker.topic()}-events"

    def here(text, port=0):
        """The containers' addresses, paths and pace, replaced with this machine's."""
        text = re.sub(r"(0\.0\.0\.0|127\.0\.0\.1|worker-\d):8080", f"127.0.0.1:{port}", text)
        text = re.sub(r"\b(events|segments|streamseg-cluster)\b", rf"{topic}-\1", text)
        text = text.replace("kafka:19092", real_broker.address).replace("4320", "1e7")
        return text.replace("/state", str(tmp_path / "state"))

    workers = {}
    for name in names:
        service, port = SERVICES[name], free_port()
        variables = {key: here(value, port) for key, value in service["environment"].items()}
        command, *flags = shlex.split(here(service["command"], port))
        flags += ["--listen", variables["STREAMSEG_LISTEN"]]
        worker = Service(flags, tmp_path / name, command=command, env=os.environ | variables)
        request.addfinalizer(worker.kill)
        workers[worker] = here(service["healthcheck"]["test"][-1], port)

    producer = [*SERVICES["producer"]["entrypoint"], *map(here, SERVICES["producer"]["command"])]
    path = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    sent = subprocess.check_output(producer, cwd=tmp_path, env=os.environ | path, text=True)
    events = int(sent.split()[1].replace(",", ""))

    for worker, check in workers.items():
        worker.until(
            lambda w=worker: w.segments().get("events") == events and w.segments().get("model")
        )
        subprocess.run([sys.executable, "-c", check], check=True)
    for worker in workers:
        worker.stop()
    if names == ["streamseg"]:
        assert last_segments(real_broker, f"{topic}-segments")

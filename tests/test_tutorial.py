"""The tutorial's commands, in order, on the real file and a real broker."""

import json
import os
import re
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import httpx

from tests.conftest import real_data
from tests.support.broker import free_port, wait_for

TUTORIAL = Path(__file__).resolve().parents[1] / "docs" / "tutorial.md"
# A command ends with its line, or with its here-document. What follows is its output.
STEP = re.compile(r"^\$ ([^\n]*<<'END'\n.*?\nEND|[^\n]*)\n(.*?)(?=^\$ |^```)", re.M | re.S)


def has_three_events(address):
    try:
        return httpx.get(f"http://{address}/v1/users/90001").json().get("events") == 3
    except httpx.TransportError:
        return False


def follow(broker, folder):
    """Each command, the output that the page shows, and what it printed."""
    (folder / "online_retail.csv.gz").symlink_to(
        real_data("online-retail") / "online_retail.csv.gz"
    )
    address = f"127.0.0.1:{free_port()}"
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    options = {"cwd": folder, "env": os.environ | {"PATH": path, "STREAMSEG_LISTEN": address}}
    with ExitStack() as stack:
        for command, shown in STEP.findall(TUTORIAL.read_text()):
            here = command.replace("localhost:9092", broker.address)
            here = here.replace("localhost:8080", address)
            if here.endswith("&"):
                service = subprocess.Popen(["bash", "-c", f"exec {here[:-1]}"], **options)
                stack.enter_context(service)
                stack.callback(service.terminate)
                continue
            if here.startswith("curl"):
                wait_for(lambda: has_three_events(address), "the order to be counted")
            output = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
            done = subprocess.run(["bash", "-c", here], timeout=300, **output, **options)
            assert done.returncode == 0, f"{command}\n{done.stdout}"
            yield command, shown, done.stdout


def test_new_customer_joins_the_teacup_collectors(real_broker, tmp_path):
    steps = list(follow(real_broker, tmp_path))
    (_, shown, segments), *_, (_, _, lookup), (_, _, message) = steps
    counts = re.compile(r"[\d,]+ users, [\d,]+ events")
    assert counts.search(segments)[0] == counts.search(shown)[0]
    teacups = int(re.search(r"^(\d+) .*TEACUP", segments, re.M)[1])
    assert json.loads(lookup)["segment"] == teacups
    assert json.loads(message.splitlines()[-1])["segment"] == teacups
    assert all((tmp_path / name).stat().st_size for name in ("segments.html", "backtest.html"))

import signal
import subprocess
import sys
from dataclasses import asdict

import pytest

from streamseg.cluster.reshard import reshard
from streamseg.storage.store import Store
from tests.support.cluster import HTTP


@pytest.mark.parametrize(("kind", "stop"), [("single", signal.SIGTERM), ("shared", signal.SIGINT)])
def test_serve_answers_from_either_kind_of_state_and_ends_quietly(engine, tmp_path, kind, stop):
    Store(tmp_path / "single").save(engine.dump())
    reshard(str(tmp_path / "single"), str(tmp_path / "shared"), 3, "java")
    command = [sys.executable, "-m", "streamseg", "serve", "--listen", "127.0.0.1:0"]
    command += ["--state", tmp_path / kind]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as server:
        try:
            url = next(line for line in server.stderr if "Listening on" in line).split()[-1]
            assert HTTP.get(f"{url}/v1/users/u5").json() == asdict(engine.lookup("u5"))
            members = HTTP.get(f"{url}/v1/segments/0/users").json()["users"]
            assert members == sorted(engine.members(0)[1].to_pylist())
            assert HTTP.get(f"{url}/v1/segments").json()["users"] == 100
            assert HTTP.get(f"{url}/v1/dashboard").status_code == 200
            server.send_signal(stop)
            assert server.wait(60) == 0
            assert "Traceback" not in server.stderr.read()
        finally:
            server.kill()


def test_serve_without_a_state_says_how_to_make_one(cli):
    assert "streamseg replay" in cli("serve", "--state", "nothing", status=2).stderr

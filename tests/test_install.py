"""Installs the package as a user would, in a clean environment outside the checkout."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]

pytestmark = [
    pytest.mark.skipif(os.environ.get("CI") != "true", reason="takes minutes: set CI=true"),
    pytest.mark.timeout(1200),
]


def run(*command, cwd):
    done = subprocess.run(list(map(str, command)), cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


def built_wheel(folder):
    run(sys.executable, "-m", "build", "--outdir", folder, ROOT, cwd=folder)
    (wheel,) = folder.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        names = set(archive.namelist())
    assert {"streamseg/py.typed", "streamseg/views/assets/style.css"} <= names
    assert any(name.endswith("licenses/LICENSE") for name in names)
    return wheel.as_uri()


def git_address(_folder):
    """With a host, without which older versions of pip refuse it after a package's name."""
    return f"git+{ROOT.as_uri()}".replace("file://", "file://localhost")


@pytest.mark.parametrize(
    ("source", "extras"), [(built_wheel, ""), (git_address, "[avro,protobuf,spark]")]
)
def test_main_jobs_run_beside_a_users_own_connectors_module(source, extras, tmp_path):
    tools, home = tmp_path / "venv" / "bin", tmp_path / "project"
    home.mkdir()
    (home / "connectors.py").write_text("raise SystemExit('the wrong connectors were imported')")
    run(sys.executable, "-m", "venv", tools.parent, cwd=home)
    pins, wanted = ROOT / "constraints.txt", f"streamseg{extras} @ {source(tmp_path)}"
    run(tools / "pip", "install", "--quiet", "--constraint", pins, wanted, cwd=home)

    first = run(tools / "streamseg", "demo", cwd=home)
    second = run(tools / "python", "-m", "streamseg", "demo", cwd=home)
    assert "Compiling" in first.stderr
    assert "Compiling" not in second.stderr
    assert '"segment"' in first.stdout
    assert '"segment"' in second.stdout
    run(tools / "streamseg", "simulate", "--users", 500, "--out", "shop.csv", cwd=home)
    replay = run(tools / "streamseg", "replay", "shop.csv", "--report", "shop.html", cwd=home)
    assert "500 users" in replay.stdout
    run(tools / "python", "-c", "from streamseg import Segmenter; Segmenter()", cwd=home)

    codecs = "from streamseg_connectors.codecs import avro, protobuf"
    command = [tools / "python", "-c", f"import streamseg.spark; {codecs}"]
    imported = subprocess.run(command, cwd=home, capture_output=True, text=True)
    assert imported.returncode == 0 if extras else "needs the spark extra" in imported.stderr
    shutil.rmtree(tools.parent)

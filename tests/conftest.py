import subprocess
import sys
from pathlib import Path

import pytest

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"

SLOW_FIXTURES = {"broker", "own_broker", "three_brokers", "browser", "s3", "spark"}
SLOW_FILES = {"test_demo.py", "test_docs.py", "test_install.py"}


def pytest_collection_modifyitems(items):
    """`make check` leaves out the tests that start a server, a browser or an installation."""
    for item in items:
        if SLOW_FIXTURES & set(item.fixturenames) or item.path.name in SLOW_FILES:
            item.add_marker(pytest.mark.slow)


def real_data(name):
    folder = SHARED_DATA / name
    if not folder.is_dir():
        pytest.skip(f"the {name} data set is not in ../shared/data")
    return folder


@pytest.fixture(scope="session")
def movielens():
    return real_data("ml-latest-small")


@pytest.fixture(scope="session")
def movietweetings():
    return real_data("movietweetings-100k")


@pytest.fixture
def cli(tmp_path):
    """Runs `streamseg ...` as a process in the test's folder, and checks its exit status."""

    def run(*arguments, status=0, **options):
        command = [sys.executable, "-m", "streamseg", *map(str, arguments)]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, **options)
        assert "Traceback" not in done.stderr, done.stderr
        assert done.returncode == status, done.stderr
        return done

    return run

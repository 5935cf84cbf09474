import json
import os
import re
import subprocess
import sys

from streamseg.simulation import TASTES
from tests.support.service import Service


def test_the_demo_shows_segments_and_a_lookup_and_leaves_nothing_behind(cli, tmp_path):
    shown = cli("demo").stdout
    lookup = json.loads(shown[shown.index("{") :])

    assert "100,000 events" in shown
    assert len(re.findall(r"^\d+ +[\d,]+ +\d+\.\d%", shown, re.MULTILINE)) == 4
    assert all(taste.capitalize() in shown for taste in TASTES[:4])
    assert lookup["segment"] in range(4)
    assert not list(tmp_path.iterdir())


def test_the_served_demo_keeps_counting_and_needs_no_kernel_that_the_plain_one_lacks(tmp_path):
    """An image holds the plain demo's kernels, so timing must not decide which they are."""
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "kernels")}
    command = [sys.executable, "-m", "streamseg", "demo"]
    plain = subprocess.run(command, env=env, capture_output=True, text=True, check=True)
    assert "Compiling" in plain.stderr

    demo = Service(["--serve"], tmp_path / "demo.log", command="demo", env=env)
    try:
        demo.said(r"Model 2, with K = 4")  # taken while events arrive
        assert demo.segments()["events"] > 100_000
        assert demo.get(demo.said(r"/v1/users/\w+")[0]).json()["segment"] is not None
        log = demo.stop()
    finally:
        demo.kill()
    assert plain.stdout[: plain.stdout.index("A lookup")] in log
    assert "Traceback" not in log
    assert "Compiling" not in log

import json
import re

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


def test_the_served_demo_keeps_counting_until_it_is_stopped(tmp_path):
    demo = Service(["--serve"], tmp_path / "demo.log", command="demo")
    try:
        demo.until(lambda: demo.segments()["events"] > 100_000)
        assert demo.get(demo.said(r"/v1/users/\w+")[0]).json()["segment"] is not None
        assert "Traceback" not in demo.stop()
    finally:
        demo.kill()

import subprocess
import sys

AT_EXIT = """
import atexit
from streamseg import Segmenter

model = Segmenter(pool="item", segments=2)
model.learn_many([{"user": n % 9, "item": n, "label": "ab"[n % 2]} for n in range(99)])
atexit.register(lambda: (model.snapshot(), print(model.lookup(1).segment)))
"""


def test_a_snapshot_can_be_taken_while_the_interpreter_exits():
    done = subprocess.run([sys.executable, "-c", AT_EXIT], capture_output=True, text=True)
    assert done.stdout.strip() in ("0", "1"), done.stderr

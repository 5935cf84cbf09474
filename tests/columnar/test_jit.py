import os
import subprocess
import sys

CALLEE = """
from streamseg.columnar.jit import inlined

@inlined
def step(x):
    return x + {}
"""
CALLER = """
from callee import step
from streamseg.columnar.jit import kernel

@kernel
def run(x):
    return step(x)
"""


def result_and_cache_hits(folder):
    program = "from caller import run; print(run(1), sum(run.stats.cache_hits.values()))"
    variables = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    variables["XDG_CACHE_HOME"] = str(folder / "cache")
    output = subprocess.check_output([sys.executable, "-Bc", program], cwd=folder, env=variables)
    return tuple(map(int, output.split()))


def test_cache_serves_a_read_only_folder_and_notices_a_changed_callee(tmp_path):
    (tmp_path / "caller.py").write_text(CALLER)
    (tmp_path / "callee.py").write_text(CALLEE.format(1))
    (tmp_path / "__pycache__").touch()  # no folder can be made here, not even by root
    assert result_and_cache_hits(tmp_path) == (2, 0)
    assert result_and_cache_hits(tmp_path) == (2, 1)
    (tmp_path / "callee.py").write_text(CALLEE.format(10))
    assert result_and_cache_hits(tmp_path) == (11, 0)

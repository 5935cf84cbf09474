import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
from numba.core.compiler_lock import global_compiler_lock

from streamseg.columnar.intrinsics import word_at
from streamseg.columnar.jit import brief_kernel, kernel_lock, never_waiting_for_compiler
from streamseg.columnar.slots import mix

CALLEE = """
from streamseg.columnar.jit import inlined

@inlined
def step(x):
    return x + {}
"""
CALLER = """
from callee import step
from streamseg.columnar.jit import inlined, kernel

@kernel
def run(x):
    return _further_down(x)

@inlined
def _further_down(x):
    return step(x)
"""


def result_and_cache_hits(folder, before="", **settings):
    program = before + "from caller import run; print(run(1), sum(run.stats.cache_hits.values()))"
    variables = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    variables |= {"XDG_CACHE_HOME": str(folder / "cache"), **settings}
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


def test_a_cache_that_cannot_be_written_to_is_still_read(tmp_path):
    (tmp_path / "caller.py").write_text(CALLER)
    (tmp_path / "callee.py").write_text(CALLEE.format(1))
    image = {"NUMBA_CACHE_DIR": str(tmp_path / "kernels"), "NUMBA_CPU_NAME": "generic"}
    assert result_and_cache_hits(tmp_path, **image) == (2, 0)
    kept = sorted((tmp_path / "kernels").rglob("*"))
    # Root may write anywhere, so the answers of a read-only file system are given in its place.
    read_only = "import os, tempfile; os.access = lambda *_: False; tempfile.TemporaryFile = None;"
    assert result_and_cache_hits(tmp_path, read_only, **image) == (2, 1)
    (tmp_path / "callee.py").write_text(CALLEE.format(10))
    assert result_and_cache_hits(tmp_path, read_only, **image) == (11, 0)
    assert sorted((tmp_path / "kernels").rglob("*")) == kept


def test_a_reader_gets_the_lock_while_its_holder_waits_for_the_compiler():
    lock, entered, held_after = kernel_lock(), threading.Event(), []

    def write():
        with lock:
            entered.set()
            numba.njit(lambda: 1)()
            held_after.append(lock._is_owned())

    with global_compiler_lock:
        writer = threading.Thread(target=write)
        writer.start()
        entered.wait()
        assert lock.acquire(timeout=30)
        lock.release()
    writer.join()
    assert held_after == [True]


def test_a_server_runs_a_brief_kernel_as_python_while_the_compiler_is_busy():
    @brief_kernel
    def digest(text):
        return mix(word_at(text, 1))

    def serve():
        with never_waiting_for_compiler():
            return digest(text)

    text = np.frombuffer(b"a long user id", np.uint8)
    with ThreadPoolExecutor() as server, global_compiler_lock:
        meanwhile = server.submit(serve).result(timeout=30)
    assert meanwhile == digest(text) == serve()

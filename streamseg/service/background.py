"""Work that must hold up neither the consumer nor the end of the process."""

import threading
import weakref
from collections.abc import Callable
from concurrent.futures import Future
from queue import SimpleQueue
from typing import Any, TypeVar

T = TypeVar("T")

_Task = tuple[Callable[[], Any], Future[Any]]


class Background:
    """Threads that start tasks in order. With one thread, they also end in order.

    The interpreter waits for a ``ThreadPoolExecutor`` as it exits, so a long fit or a broker that
    is down would keep a stopped service alive.
    """

    def __init__(self, name: str, threads: int = 1) -> None:
        self._tasks: SimpleQueue[_Task | None] = SimpleQueue()
        for _ in range(threads):
            threading.Thread(target=_work, args=(self._tasks,), name=name, daemon=True).start()
            weakref.finalize(self, self._tasks.put, None).atexit = False

    def submit(self, task: Callable[[], T]) -> Future[T]:
        outcome: Future[T] = Future()
        self._tasks.put((task, outcome))
        return outcome


def _work(tasks: SimpleQueue[_Task | None]) -> None:
    while task := tasks.get():
        try:
            task[1].set_result(task[0]())
        except BaseException as error:
            task[1].set_exception(error)
        del task  # it may hold a copy of the whole state

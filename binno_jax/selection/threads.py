"""Independent calls into JAX, several at a time."""

import atexit
import queue
import threading
from collections.abc import Callable, Generator, Sequence
from typing import TypeVar

import jax

from binno_jax._core.versions import enable_x64

T = TypeVar("T")


def as_completed(
    tasks: Sequence[Callable[[], T]], threads: int
) -> Generator[tuple[int, T], None, None]:
    """Start the tasks in order, and yield each one's index and result as it ends.

    Compilation cannot be interrupted, but the wait for it here can. Once the generator is
    closed no task starts, and unlike an executor's threads these barely hold up Python's exit.
    """
    waiting = iter(list(enumerate(tasks)))
    ended: queue.SimpleQueue = queue.SimpleQueue()
    stopped, lock = threading.Event(), threading.Lock()
    # A thread does not inherit what JAX's context managers have set.
    x64, device = jax.config.jax_enable_x64, jax.config.jax_default_device  # type: ignore[attr-defined]

    def work() -> None:
        while not stopped.is_set():
            with lock:
                index, task = next(waiting, (-1, None))
            if task is None:
                return
            try:
                with enable_x64(x64), jax.default_device(device):
                    ended.put((index, task(), None))
            except BaseException as error:
                stopped.set()
                ended.put((index, None, error))

    workers = [threading.Thread(target=work, daemon=True) for _ in tasks[:threads]]
    try:
        for worker in workers:
            worker.start()
        for _ in tasks:
            index, result, error = _next(ended)
            if error is not None:
                raise error
            yield index, result
        for worker in workers:
            worker.join()
    finally:
        stopped.set()
        # A thread that returns from XLA while Python shuts down aborts the process.
        for worker in filter(threading.Thread.is_alive, workers):
            atexit.register(worker.join, 1 / threads)


def _next(ended: queue.SimpleQueue[T]) -> T:
    while True:
        try:
            # A notebook's interrupt, or Ctrl-C on Windows, does not end an untimed wait.
            return ended.get(timeout=0.1)
        except queue.Empty:
            pass

"""What the command changes in its own process: signals, streams and garbage collection."""

import atexit
import gc
import io
import os
import signal
import socket
import sys
import threading

from binno_jax.cli import output
from binno_jax.cli.terminal import say

INTERRUPTED = 130
_BROKEN_PIPE = 141
_ENDINGS = [s for s in signal.Signals if s.name in ("SIGINT", "SIGTERM", "SIGHUP")]


def take_over() -> None:
    """Make Ctrl-C, `kill` and a closed terminal prompt and clean, and any label printable."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    # Python runs a handler only between bytecodes, so not until a compiled loop has ended.
    # The wake-up descriptor is written at once, and another thread can wait on it.
    receiver, sender = socket.socketpair()
    sender.setblocking(False)
    signal.set_wakeup_fd(sender.detach())
    for number in _ENDINGS:
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, lambda *_: None)
    threading.Thread(target=_exit_on_signal, args=(receiver,), daemon=True).start()


def collect_less() -> None:
    """Imports make objects that live to the end, which Python would search again and again."""
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)


def _exit_on_signal(receiver: socket.socket) -> None:
    while (number := receiver.recv(1)[0]) not in _ENDINGS:
        pass
    try:
        say("binno: interrupted", last=True)
    finally:
        output.abandon()
        os._exit(128 + number)  # an ordinary exit would wait for the loop


def close_broken_pipe() -> int:
    """The exit code when the reader has left. Python's flush at exit must not fail again."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return _BROKEN_PIPE

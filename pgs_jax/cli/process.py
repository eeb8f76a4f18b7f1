"""What a command may do to a process that is its own: start and end it quickly, and obey Ctrl-C."""

import ctypes
import gc
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, NoReturn

INTERRUPTED = 130
_GRACE = 2.0
"""Seconds in which an interrupted command may clear up its scratch files."""
_M_ARENA_MAX, _NO_THREAD_MEMORY = -8, 127
"""glibc's number for that setting, and its exit status when a new thread gets no memory."""

_interrupted, _own = threading.Event(), threading.Event()


@contextmanager
def importing() -> Iterator[None]:
    """Libraries swallow a KeyboardInterrupt as they load, or report it as a fault of their own.

    Nothing is open yet, so Ctrl-C just ends the process. Nor is there garbage to look for.
    """
    in_main = threading.current_thread() is threading.main_thread()
    if obeyed := in_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, leave)
    _own.set()
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
        if obeyed:
            _watch()


def watch_memory(message: str) -> None:
    """Under a cap on memory, go on in a child process, and print the message if that one dies.

    XLA and BLAS abort when an allocation fails, and no handler in their process can run.
    """
    if sys.platform == "win32":
        return
    import resource

    caps = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    if all(cap == resource.RLIM_INFINITY for cap in caps):
        return
    # Each thread's own arena would reserve 64 MB of the cap.
    with suppress(OSError, AttributeError):
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 2)
    lifeline, held = os.pipe()
    if not (child := os.fork()):
        os.close(held)
        threading.Thread(target=lambda: os.read(lifeline, 1) or os._exit(1), daemon=True).start()
        return
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda number, _: os.kill(child, number))
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    if status in (-signal.SIGABRT, -signal.SIGSEGV, -signal.SIGBUS, _NO_THREAD_MEMORY):
        os.write(2, f"error: {message}\n".encode())
        status = 2
    os._exit(status if status >= 0 else 128 - status)


def may_fork() -> bool:
    """A command that has only imported its libraries can be copied, which spares each worker the import."""
    return sys.platform == "linux" and _own.is_set()


def finish() -> None:
    """The last thing that a command does, however it ends."""
    if _interrupted.is_set():  # whatever a library made of it
        leave()
    gc.freeze()  # the interpreter's last search for garbage takes a tenth of a second with JAX loaded


def leave(*_: Any) -> NoReturn:
    """End at once: JAX would wait for its compilations, and for the other processes of a distributed run."""
    with suppress(OSError, ValueError, RuntimeError):
        sys.stdout.flush()
        os.write(2, b"interrupted\n")
    os._exit(INTERRUPTED)


def _watch() -> None:
    """Python acts on a signal only between calls, and drops the exception if it arises in a finaliser.

    So a thread hears of it too, and ends the process if the main one does not.
    """
    listener, alarm = socket.socketpair()
    alarm.setblocking(False)
    signal.set_wakeup_fd(alarm.detach(), warn_on_full_buffer=False)

    def interrupt(*_: Any) -> NoReturn:
        _interrupted.set()
        raise KeyboardInterrupt

    def wait() -> None:
        while signal.SIGINT not in listener.recv(16):
            pass
        time.sleep(_GRACE)
        leave()

    def dropped(lost: Any) -> None:
        if not issubclass(lost.exc_type, KeyboardInterrupt):
            sys.__unraisablehook__(lost)

    sys.unraisablehook = dropped
    signal.signal(signal.SIGINT, interrupt)
    threading.Thread(target=wait, daemon=True).start()

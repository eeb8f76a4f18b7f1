"""What a command may do to a process that is its own: start and end it quickly, and obey Ctrl-C."""

import gc
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, NoReturn

INTERRUPTED = 130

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
            signal.signal(signal.SIGINT, _interrupt)
            sys.unraisablehook = _unraisable


def die_on_ctrl_c() -> None:
    """For a run that waits for other processes. It waits inside JAX, where no Python handler can act."""
    if signal.getsignal(signal.SIGINT) is _interrupt:
        signal.signal(signal.SIGINT, signal.SIG_DFL)


def may_fork() -> bool:
    """A command that has only imported its libraries can be copied, which spares each worker the import."""
    return sys.platform == "linux" and _own.is_set()


def finish() -> None:
    """The last thing that a command does, however it ends."""
    if _interrupted.is_set():  # whatever a library made of it
        leave()
    gc.freeze()  # the interpreter's last search for garbage takes a tenth of a second with JAX loaded


def leave(*_: Any) -> NoReturn:
    """End at once: JAX would wait for its compilations."""
    with suppress(OSError, ValueError, RuntimeError):
        sys.stdout.flush()
        os.write(2, b"interrupted\n")
    os._exit(INTERRUPTED)


def _interrupt(*_: Any) -> NoReturn:
    """The first Ctrl-C lets the command clear up its scratch files. A second one does not wait for that."""
    if _interrupted.is_set():
        leave()
    _interrupted.set()
    raise KeyboardInterrupt


def _unraisable(dropped: Any) -> None:
    """Python drops an exception that arises in a finaliser or in JAX's callback for the garbage collector."""
    if issubclass(dropped.exc_type, KeyboardInterrupt):
        leave()
    sys.__unraisablehook__(dropped)

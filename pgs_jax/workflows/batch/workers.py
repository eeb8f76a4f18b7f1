"""Specimens side by side, each in a process that can die without taking the others along."""

import multiprocessing
import os
import signal
import threading
from collections import deque
from collections.abc import Iterator, Sequence
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Any

from pgs_jax.errors import out_of_memory
from pgs_jax.threads import cores
from pgs_jax.workflows.batch.outcome import Outcome, cut_short
from pgs_jax.workflows.batch.specimens import Specimen, folder_name
from pgs_jax.workflows.batch.steps import run_specimen


def in_workers(
    specimens: Sequence[Specimen], output: Path, jobs: int, start_method: str
) -> Iterator[tuple[int, Outcome]]:
    """Each specimen's number and outcome, as it ends. A worker takes many, and keeps its compiled code."""
    context: Any = multiprocessing.get_context(start_method)
    waiting, busy = deque(range(len(specimens))), dict[Any, tuple[Any, int, int]]()

    def start(slot: int) -> None:
        ours, theirs = context.Pipe()
        worker = context.Process(target=_serve, args=(theirs, output, cores()[slot::jobs]), daemon=True)
        worker.start()
        theirs.close()
        hand_out(ours, worker, slot)

    def hand_out(line: Connection, worker: Any, slot: int) -> None:
        busy[line] = worker, slot, waiting.popleft()
        line.send(specimens[busy[line][2]])

    try:
        for slot in range(min(jobs, len(specimens))):
            start(slot)
        while busy:
            ready: list[Any] = wait(list(busy))
            for line in ready:
                worker, slot, number = busy.pop(line)
                try:
                    outcome, alive = line.recv(), True
                except (EOFError, OSError):
                    worker.join()
                    outcome, alive = _died(specimens[number], output, worker.exitcode), False
                if not waiting:
                    worker.kill()
                    worker.join()  # a GPU's memory is free again before the groups are fitted
                elif alive:
                    hand_out(line, worker, slot)
                else:
                    start(slot)
                yield number, outcome
    finally:
        for worker, _, _ in busy.values():
            worker.kill()


def _serve(line: Connection, output: Path, own_cores: list[int]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent ends us
    # JAX reads this at its first operation, at which it would otherwise claim three quarters of a GPU.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    if own_cores and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, own_cores)
    parent: Any = multiprocessing.parent_process()
    threading.Thread(target=lambda: wait([parent.sentinel]) and os._exit(1), daemon=True).start()
    while True:
        line.send(run_specimen(line.recv(), output))


def _died(specimen: Specimen, output: Path, status: int) -> Outcome:
    message = f"its process ended with status {status}. Most likely, {out_of_memory('run')}"
    return cut_short(specimen, output / folder_name(specimen.name), message)

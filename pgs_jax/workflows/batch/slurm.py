"""Which specimens a task of a Slurm array takes."""

import os
from contextlib import suppress
from pathlib import Path

from pgs_jax.errors import PgsError

_TICKET = ".array"


def in_array() -> bool:
    return "SLURM_ARRAY_TASK_ID" in os.environ


def array_share(output: Path) -> slice:
    """Every specimen falls to exactly one task, however the tasks are numbered."""
    try:
        task, first, step = _variable("ID"), _variable("MIN", 0), _variable("STEP", 1)
        count = _variable("COUNT", 0) or (_variable("MAX") - first) // step + 1
        last = _variable("MAX", first + step * (count - 1))
        if min(count, step) < 1:
            raise ValueError
    except (KeyError, ValueError, ZeroDivisionError):
        raise PgsError(
            "SLURM_ARRAY_TASK_ID is set, but SLURM_ARRAY_TASK_COUNT is no count. Set both, or neither."
        ) from None
    if count == 1 or last - first == step * (count - 1):
        return slice((task - first) // step % count, None, count)
    # Of a list, Slurm tells only the ends and the count, which 1,3,5,7 and 1,2,6,7 have in common.
    if_even = round((task - first) / max(last - first, 1) * (count - 1))
    array = os.environ.get("SLURM_ARRAY_JOB_ID", "")
    name = f"{_TICKET}-{array if array.isdecimal() else 0}-{first}-{last}-{count}"
    return slice(_claim([output / f"{name}-{share}" for share in range(count)], task, if_even), None, count)


def clear_tickets(output: Path) -> None:
    for ticket in output.glob(f"{_TICKET}-*"):
        ticket.unlink(missing_ok=True)


def _variable(name: str, usual: int | None = None) -> int:
    text = os.environ.get(f"SLURM_ARRAY_TASK_{name}")
    if text:
        return int(text)
    if usual is None:
        raise KeyError(name)
    return usual


def _claim(tickets: list[Path], task: int, preferred: int) -> int:
    """The first share from `preferred` on whose ticket is free, or is this task's from before a requeue.

    Only one process can create a file, also where the nodes' file system has no locks.
    """
    shares = [(preferred + offset) % len(tickets) for offset in range(len(tickets))]
    for share in shares:
        with suppress(FileExistsError), tickets[share].open("x") as ticket:
            ticket.write(f"{task}\n")
        if tickets[share].read_text() == f"{task}\n":
            return share
    return shares[0]  # a task died as it wrote its ticket; the run that gathers does what is left out

"""The tasks of a Slurm array, played by setting its variables."""

import numpy as np
import pytest

import pgs_jax as pgs
from pgs_jax.workflows.batch.slurm import array_share, clear_tickets

SPECIMENS = list(range(23))


def share_of(task, tasks, output, monkeypatch, step=1, job=900):
    monkeypatch.setenv("SLURM_ARRAY_JOB_ID", str(job))
    for name, value in {
        "ID": task,
        "MIN": min(tasks),
        "MAX": max(tasks),
        "COUNT": len(tasks),
        "STEP": step,
    }.items():
        monkeypatch.setenv(f"SLURM_ARRAY_TASK_{name}", str(value))
    return SPECIMENS[array_share(output)]


def test_every_specimen_falls_to_one_task_of_any_list(tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    lists = [[1, 3, 5, 7], [1, 2, 6, 7], [4], [0, 1, 2, 100]]
    lists += [rng.choice(40, rng.integers(2, 30), replace=False).tolist() for _ in range(20)]
    for job, tasks in enumerate(lists):
        shares = {
            task: share_of(task, tasks, tmp_path, monkeypatch, job=job) for task in rng.permutation(tasks)
        }
        assert sorted(number for share in shares.values() for number in share) == SPECIMENS
        requeued = rng.choice(tasks)
        assert share_of(requeued, tasks, tmp_path, monkeypatch, job=job) == shares[requeued]
    clear_tickets(tmp_path)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("step", [1, 3])
def test_a_range_is_shared_in_turn_and_needs_no_tickets(tmp_path, monkeypatch, step):
    tasks = range(2, 2 + 4 * step, step)
    shares = [share_of(task, tasks, tmp_path, monkeypatch, step) for task in tasks]
    assert shares == [SPECIMENS[first::4] for first in range(4)] and not list(tmp_path.iterdir())


def test_a_task_without_a_count_is_refused(tmp_path, monkeypatch):
    monkeypatch.setenv("SLURM_ARRAY_TASK_ID", "3")
    with pytest.raises(pgs.PgsError, match="COUNT"):
        array_share(tmp_path)

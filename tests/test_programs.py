"""What the host code compiles: how often, at what precision, and that it would run on a GPU."""

import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import chex
import numpy as np
import pytest

import pgs_jax as pgs
from pgs_jax import programs
from pgs_jax.smoothing.batching import map_frames, replicate
from tests.lowering import assert_fit_for_cuda
from tests.smoothing.fields import dented
from tests.tracking.scenes import as_bytes, draw, motion


def test_a_program_is_traced_once_for_each_static_value():
    chex.clear_trace_counter()

    @programs.Program
    @chex.assert_max_traces(n=2)
    def raised(values, *, power):
        return values ** len(range(power))

    for base in (2.0, 3.0):
        for power in (2, 3):
            np.testing.assert_allclose(raised(np.full(4, base), power=power), base**power)


def test_any_number_of_frames_shares_one_trace():
    chex.clear_trace_counter()
    scaled = chex.assert_max_traces(lambda scale, frame: scale * frame, n=1)
    for count, scale in ((3, np.array(2.0)), (9, replicate(np.array(2.0)))):
        frames = np.arange(5.0 * count).reshape(count, 5)
        np.testing.assert_array_equal(map_frames(scaled, scale, (frames,), batch=4), 2 * frames)


def test_an_xla_that_lacks_our_options_still_compiles(monkeypatch):
    monkeypatch.setattr(programs, "_QUICK_ON_CPU", {"xla_no_such_option": True})
    monkeypatch.setattr(programs, "_compiler_options", programs._compiler_options.__wrapped__)
    assert programs.Program(lambda value: 3 * value)(2.0) == 6


def smooth_a_dented_field():
    assert pgs.smooth(dented(), pgs.SmoothConfig(constrain="x")).diagnostics["steps"].any()


def track_a_shift():
    data = pgs.track(as_bytes(draw([motion(), motion(shift=(1.5, 0))])), subset=31, step=30)
    np.testing.assert_allclose(np.nanmedian(data.displacement[1], axis=0), [1.5, 0], atol=0.02)


@pytest.mark.parametrize("work", [smooth_a_dented_field, track_a_shift])
def test_every_step_lowers_for_cuda_with_no_host_callback_and_at_full_precision(work, monkeypatch):
    jitted, modules = programs.Program._jitted.func, {}

    def lower_and_run(program, *arguments, **static):
        function = jitted(program)
        if (step := (program, *static.items())) not in modules:
            traced = function.trace(*arguments, **static)
            modules[step] = traced.lower(lowering_platforms=("cuda",)).as_text()
        return function(*arguments, **static)

    monkeypatch.setattr(programs.Program, "_jitted", property(lambda self: partial(lower_and_run, self)))
    work()
    assert len(modules) >= 3
    assert_fit_for_cuda("\n".join(modules.values()))


def test_tracking_works_with_jaxs_simplified_constants():
    code = "from tests.test_programs import track_a_shift; track_a_shift()"
    environment = os.environ | {"JAX_USE_SIMPLIFIED_JAXPR_CONSTANTS": "1"}
    subprocess.run([sys.executable, "-c", code], env=environment, cwd=Path(__file__).parents[1], check=True)

"""The command as a process: what it imports, and how it takes signals."""

import os
import signal
import socket
import subprocess
import sys
import time

import numpy as np
import pytest

import pgs_jax as pgs

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="it sends POSIX signals")

# The signal is sent from inside, so that it arrives at the same place on any machine.
INTERRUPTING = """
import contextlib, gc, os, signal, sys, time
signal.signal(signal.SIGINT, signal.default_int_handler)
where = sys.argv.pop(1)

def interrupt(*_):
    os.kill(os.getpid(), signal.SIGINT)
    time.sleep(0.05)

def on_event(event, arguments):
    global where
    if event == "import" and arguments[0] == where:
        where = None
        interrupt()
    if event == "open" and "in.npz" in str(arguments[0]) and where in WAYS:
        way, where = WAYS[where], None
        way()

def twice():
    for _ in range(2):
        with contextlib.suppress(KeyboardInterrupt):
            interrupt()
    time.sleep(60)

def while_collecting():
    gc.callbacks.append(interrupt)
    gc.collect()
    time.sleep(60)

WAYS = {"working": interrupt, "swallowed": twice, "collecting": while_collecting}

sys.addaudithook(on_event)
from pgs_jax.cli.main import main
sys.exit(main())
"""


@pytest.fixture
def folder(tmp_path):
    points = np.mgrid[0:6:12j, 0:6:12j].reshape(2, -1).T
    pgs.save(pgs.Measurement(points=points, displacement=[0.1 * points]), tmp_path / "in.npz")
    return tmp_path


@pytest.mark.parametrize(
    "arguments", [["--help"], ["inspect", "in.npz"], ["convert", "in.npz", "-o", "a.csv"]]
)
def test_reading_does_not_load_jax(folder, arguments):
    code = "import sys; from pgs_jax.cli.main import main; sys.exit(main() or 9 * ('jax' in sys.modules))"
    assert (
        subprocess.run([sys.executable, "-c", code, *arguments], cwd=folder, capture_output=True).returncode
        == 0
    )


@pytest.mark.parametrize("where", ["tyro", "numpy", "ml_dtypes", "working", "swallowed", "collecting"])
def test_ctrl_c_gives_130_and_no_traceback(folder, where):
    command = [sys.executable, "-c", INTERRUPTING, where, "smooth", "in.npz", "-o", "out.h5"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=50)
    assert (done.returncode, done.stderr) == (130, "interrupted\n")
    assert [path.name for path in folder.iterdir()] == ["in.npz"]


@pytest.mark.parametrize("sent", [signal.SIGTERM, signal.SIGINT])
def test_a_distributed_run_obeys_signals(folder, sent):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    code = (
        "import signal, sys, time; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "import pgs_jax.cli.smooth as command; from pgs_jax.cli.main import main\n"
        "command.smooth_files = lambda *_, **__: (print('joined', flush=True), time.sleep(60))\n"
        "sys.exit(main())"
    )
    arguments = [
        "smooth",
        "in.npz",
        "-o",
        "out.h5",
        "--coordinator",
        address,
        "--processes",
        "1",
        "--process-id",
        "0",
    ]
    environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    environment["JAX_COORDINATOR_BIND_ADDRESS"] = address
    with subprocess.Popen(
        [sys.executable, "-c", code, *arguments], cwd=folder, env=environment, stdout=subprocess.PIPE
    ) as run:
        try:
            assert run.stdout.readline() == b"joined\n"
            time.sleep(0.2)
            run.send_signal(sent)
            assert run.wait(30) == -sent
        finally:
            run.kill()


def test_the_coordinator_leaves_the_bind_address_to_jax(monkeypatch):
    from pgs_jax.cli import smooth

    calls = []
    monkeypatch.setattr(smooth.jax.distributed, "initialize", lambda *given, **named: calls.append(named))
    monkeypatch.setattr(smooth.jax.config, "update", lambda *_: None)
    smooth._join(smooth.Cluster(coordinator="node0:5555", processes=2, process_id=0))
    assert len(calls) == 1 and "coordinator_bind_address" not in calls[0]


@pytest.mark.skipif(sys.platform != "linux", reason="the cap is Linux's")
@pytest.mark.parametrize("end", ["np.empty(2**40)", "jax.numpy.ones(2**40).block_until_ready()"])
def test_running_out_of_memory_names_the_flags(end):
    script = f"""
import resource, sys
import jax, numpy as np
from pgs_jax.cli import main, smooth
resource.setrlimit(resource.RLIMIT_AS, (2**36, 2**36))
smooth.run = lambda flags: {end}
sys.argv = ["pgs", "smooth", "in.h5", "-o", "out.h5"]
sys.exit(main.main())
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 2
    assert "ran out of memory" in done.stderr and "--nodes" in done.stderr and "Traceback" not in done.stderr

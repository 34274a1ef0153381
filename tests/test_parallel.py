import itertools
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from dr_pyomo.errors import DataWarning, InputError, warn
from dr_pyomo.parallel import _worth_spreading, map_in_order


def test_processes_keep_order_and_one_copy_of_what_is_shared():
    def work(seen, item):
        seen.append(item)
        if item == 7:
            warn("seven")
        return item**2, os.getpid(), len(seen), os.environ["VECLIB_MAXIMUM_THREADS"]

    shared = []
    with pytest.warns(DataWarning, match="seven"):
        rows = list(map_in_order(work, shared, range(200), total=200, workers=2))
    assert [row[0] for row in rows] == [k**2 for k in range(200)]
    assert not shared and {row[3] for row in rows} == {"1"}
    for process in {row[1] for row in rows}:
        counts = [row[2] for row in rows if row[1] == process]
        assert process != os.getpid() and counts == list(range(1, len(counts) + 1))


@pytest.mark.parametrize("workers", [None, 1])
def test_small_work_stays_in_this_process(workers):
    answers = map_in_order(lambda _, k: os.getpid(), None, range(50), total=50, workers=workers)
    assert set(answers) == {os.getpid()}


def test_work_spreads_only_if_enough_is_left():
    assert _worth_spreading(first=1.0, rest=0.5, done=11, total=1000)
    assert not _worth_spreading(first=1.0, rest=0.5, done=11, total=20)
    assert not _worth_spreading(first=1.0, rest=0.0, done=1, total=1000)
    assert _worth_spreading(first=60.0, rest=0.0, done=1, total=3)


def test_endless_items_are_read_lazily_and_the_executor_is_left_running():
    items = itertools.count()
    with ThreadPoolExecutor(2) as pool:
        answers = map_in_order(lambda add, k: k + add, 10, items, workers=pool)
        assert list(itertools.islice(answers, 3)) == [10, 11, 12]
        answers.close()
        assert next(items) < 5000
        assert pool.submit(abs, -1).result() == 1


def test_an_error_in_a_worker_arrives_as_itself():
    def work(_, item):
        raise InputError([f"bad {item}", "and more"])

    with pytest.raises(InputError) as caught:
        list(map_in_order(work, None, range(40), workers=2))
    assert caught.value.problems == ["bad 0", "and more"]


def test_a_dead_worker_is_a_system_error():
    with pytest.raises(ChildProcessError, match="fewer workers"):
        list(map_in_order(lambda *_: os._exit(1), None, range(4), workers=2))


@pytest.mark.parametrize("workers", [0, -1, 1.5, "2", True])
def test_bad_workers(workers):
    with pytest.raises(InputError, match="workers is"):
        map_in_order(max, 0, [1], workers=workers)


SCRIPT = """
import multiprocessing, os, time
from dr_pyomo.parallel import map_in_order
def work(_, item):
    os.lock = multiprocessing.Lock()  # as Pyomo does on import; it must not be reported as leaked
    time.sleep(600 if item else 0)
    return os.getpid()
try:
    for process in map_in_order(work, None, range(100), workers=2):
        print(process, flush=True)
except KeyboardInterrupt:
    print("stopped")
"""


@pytest.mark.skipif(os.name != "posix", reason="sends Ctrl-C to a process group")
def test_ctrl_c_ends_an_unguarded_script_and_its_workers_quietly(tmp_path):
    (script := tmp_path / "script.py").write_text(SCRIPT)
    with subprocess.Popen(
        [sys.executable, script],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),  # noqa: PLW1509
    ) as child:
        worker = int(child.stdout.readline())
        time.sleep(0.1)
        os.killpg(child.pid, signal.SIGINT)
        assert child.communicate(timeout=60) == ("stopped\n", "")
    with pytest.raises(ProcessLookupError):
        os.kill(worker, 0)


@pytest.mark.skipif(os.name != "posix", reason="sends signals")
@pytest.mark.parametrize("name", ["SIGTERM", "SIGKILL"])
def test_workers_end_with_a_parent_that_is_killed(tmp_path, name):
    (script := tmp_path / "script.py").write_text(SCRIPT)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, script], start_new_session=True, **pipes) as child:
        assert int(child.stdout.readline()) != child.pid
        child.send_signal(getattr(signal, name))
        try:
            child.communicate(timeout=60)  # which returns once no worker holds the pipes open
        except subprocess.TimeoutExpired:
            os.killpg(child.pid, signal.SIGKILL)
            raise
    assert child.returncode == -getattr(signal, name)

"""A crash or a hang fails one test, and leaves no process behind."""

import os
import subprocess
import sys
import time
from multiprocessing.connection import wait

import pytest
from helpers.processes import HANG, Workers, run_program


def crash():
    os._exit(1)


def hang():
    time.sleep(HANG)


def fail():
    raise KeyError("the cause")


def leave_a_trace(folder):
    (folder / str(os.getpid())).touch()


@pytest.mark.parametrize(("fault", "message"), [(crash, "crashed"), (hang, "hung"), (fail, "the cause")])
def test_new_workers_take_the_next_call(fault, message, tmp_path):
    workers = Workers(2)
    workers.call(leave_a_trace, folder=tmp_path)
    first = [int(path.name) for path in tmp_path.iterdir()]
    workers.timeout = 0.1 if fault is hang else HANG
    with pytest.raises(pytest.fail.Exception, match=message):
        workers.call(fault)
    for process in first:
        with pytest.raises(ProcessLookupError):
            os.kill(process, 0)
    workers.timeout = HANG
    workers.call(leave_a_trace, folder=tmp_path)
    workers.close()
    assert len(first) == 2 and len(list(tmp_path.iterdir())) == 4


def test_a_timeout_ends_a_programs_children_too():
    ours, theirs = os.pipe()
    with pytest.raises(subprocess.TimeoutExpired):
        run_program("sh", "-c", "sleep 9999 & wait", timeout=0.2, pass_fds=[theirs])
    os.close(theirs)
    assert wait([ours], HANG) and os.read(ours, 1) == b""  # nobody holds the other end any more
    os.close(ours)


def test_a_crash_in_the_suite_fails_one_test(tmp_path, pytestconfig):
    test = "import os, pytest\n@pytest.mark.parametrize('n', range(20))\ndef test(n): n == 7 and os._exit(1)"
    (tmp_path / "test_crash.py").write_text(test)
    options = (pytestconfig.rootpath / "scripts/test").read_text().partition('pytest" ')[2].removesuffix('"$@"\n')
    output = run_program("sh", "-c", f'"$0" -m pytest {options} || true', sys.executable, cwd=tmp_path)
    assert "1 failed, 19 passed" in output

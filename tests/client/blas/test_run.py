"""Unmodified programs under `ozgemm run`."""

import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

from harness.servers import ENVIRONMENT, command, run_command


def run(server, *program, flags=(), **options):
    done = run_command("run", f"--server={server.address}", *flags, "--", *program, **options)
    counted = re.search(r"served (\d+) calls", done.stderr)
    return done, counted and int(counted[1])


@pytest.mark.parametrize("letter", ["d", "z"])
def test_netlibs_own_tester_passes(server, tmp_path, letter):
    tester = next(Path("/usr/lib").glob(f"*/blas/xblat3{letter}"), None)
    if tester is None:
        assert not os.environ.get("CI")
        pytest.skip("needs Debian's libblas-test")
    routine = f"{letter.upper()}GEMM"
    # Its standard input, with fewer sizes: every call crosses two sockets.
    text = (tester.parent / f"{letter}blat3.in").read_text()
    text = re.sub(r"^\d+( +NUMBER OF VALUES OF N)\n[\d ]+", r"3\1\n0 2 9 ", text, flags=re.M)
    text = re.sub(rf"^(?!{routine})({letter.upper()}\w+ +)T", r"\1F", text, flags=re.M)
    before = server.metric("requests_total", code="OK")
    env = {"LD_LIBRARY_PATH": str(tester.parent)}
    done, served = run(server, tester, flags=["--min-size=0"], input=text, cwd=tmp_path, env=env)
    summary = (tmp_path / f"{letter}blat3.out").read_text()
    assert done.returncode == 0
    assert re.search(f"{routine} +PASSED THE TESTS OF ERROR-EXITS", summary)
    assert re.search(f"{routine} +PASSED THE COMPUTATIONAL TESTS", summary)
    assert served == server.metric("requests_total", code="OK") - before == 2 * 2 * 3 * 81


def test_numpy_and_scipy_are_served_across_threads_and_forks(server):
    program = """if True:
        import os, numpy as np, scipy.linalg.blas as blas
        from concurrent.futures import ThreadPoolExecutor
        a, b = np.zeros((2000, 200))[:70, :90], np.ones((90, 1200))[:, :1100]
        a[:, :3] = 1e16, 1, -1e16
        print((a[:3, :3] @ b[:3, :3])[0, 0], blas.dgemm(1, a[:3, :3], b[:3, :3]).shape)
        by_scipy = blas.dgemm(2, a, b.T, trans_b=1), blas.zgemm(1j, a, b)
        print(*(x[-1, -1] for x in (a @ b, (a * 1j) @ (b + 0j), *by_scipy)))
        with ThreadPoolExecutor(4) as pool:
            print(*pool.map(lambda i: (b.T @ (a.T * i))[0, 0], [1, 2, 4, 8]), flush=True)
        if child := os.fork():
            print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
        else:
            os._exit(int((a @ b)[0, 0]) + 40)
    """
    done, served = run(server, sys.executable, "-c", program, flags=["--accuracy=exact"])
    assert done.stdout.splitlines() == ["0.0 (3, 3)", "1.0 1j 2.0 1j", "1.0 2.0 4.0 8.0", "41"]
    assert served == 9


def test_the_exit_status_is_the_programs(server):
    assert run(server, "sh", "-c", "exit 7")[0].returncode == 7
    assert run(server, "sh", "-c", "kill -KILL $$")[0].returncode == -signal.SIGKILL
    done, _ = run(server, "no such $(program)")
    assert done.returncode == 127
    assert "'no such $(program)'" in done.stderr


def launch(*arguments):
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    launcher = subprocess.Popen(command("run", *arguments), env=ENVIRONMENT, text=True, **pipes)
    assert launcher.stdout.readline() == "ready\n"
    return launcher


def test_signals_are_passed_on(server):
    script = "trap 'exit 5' TERM; echo ready; for i in $(seq 600); do sleep 0.1; done"
    launcher = launch(f"--server={server.address}", "--", "sh", "-c", script)
    launcher.terminate()
    assert "served 0 calls" in launcher.communicate()[1]
    assert launcher.returncode == 5


def test_a_lost_server_stops_the_program():
    program = "import numpy as np; print('ready', flush=True); input()"
    program += "; np.eye(99) @ np.ones((99, 99)); print('went on')"
    launcher = launch("--device=cpu", "--", sys.executable, "-c", program)
    next(
        child for child in psutil.Process(launcher.pid).children() if "-m" in child.cmdline()
    ).kill()
    output, errors = launcher.communicate("\n")
    assert (output, launcher.returncode) == ("", 69)
    assert "stopping the program" in errors

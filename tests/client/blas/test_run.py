"""Unmodified programs under `ozgemm run`."""

import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest

from harness.servers import ENVIRONMENT, command, run_command, wait_until


def run(server, *program, flags=(), **options):
    done = run_command("run", f"--server={server.address}", *flags, "--", *program, **options)
    counted = re.search(r"served (\d+) calls", done.stderr)
    return done, counted and int(counted[1])


@pytest.mark.parametrize("level", [2, 3])
@pytest.mark.parametrize("form", ["fortran", "cblas"])
@pytest.mark.parametrize("letter", ["d", "z"])
def test_netlibs_own_testers_pass(server, tmp_path, letter, form, level):
    name = f"xblat{level}{letter}" if form == "fortran" else f"x{letter}cblat{level}"
    if (tester := next(Path("/usr/lib").glob(f"*/blas/{name}"), None)) is None:
        assert not os.environ.get("CI")
        pytest.skip("needs Debian's libblas-test")
    # Its standard input, with fewer sizes and scalars: every call crosses two sockets.
    text = (
        tester.parent / (f"{letter}blat{level}.in" if form == "fortran" else f"{letter}in{level}")
    ).read_text()
    text = re.sub(r"^\d+( +NUMBER OF VALUES OF N)\n[\d ]+", r"2\1\n2 5 ", text, flags=re.M)
    if form == "cblas":
        text = re.sub(r"^3( +NUMBER OF VALUES OF ALPHA)\n\S+ +\S+", r"1\1\n", text, flags=re.M)
    if level == 2:
        text = re.sub(rf"^((cblas_)?{letter}(?!gemv)\w+ +)T", r"\1F", text, flags=re.M | re.I)
    env, flags = (
        {"LD_LIBRARY_PATH": str(tester.parent)},
        ["--min-size=0", *["--fused"] * (form == "cblas")],
    )
    done, _ = run(server, tester, flags=flags, input=text, cwd=tmp_path, env=env)
    summary = (done.stdout + "".join(x.read_text() for x in tmp_path.glob("*.out"))).lower()
    assert done.returncode == 0
    assert not re.search("fail|suspect|fatal|illegal", summary)
    served, native = done.stderr.splitlines()[-1].split(";")
    routines = [
        "gemm",
        "symm",
        "trmm",
        "syrk",
        "syr2k",
        *["hemm", "herk", "her2k"] * (letter == "z"),
    ]
    for routine in (letter + x for x in (routines if level == 3 else ["gemv"])):
        assert re.search(f"{routine} +passed the tests of error-exits", summary)
        assert re.search(f"{routine} +passed the .*computational tests", summary)
        assert re.search(rf"[1-9]\d* {routine}\b", served)
        assert f"{routine} with invalid arguments" in native
    assert (f"{letter}trsm never served" in native) == (level == 3)


def test_what_netlib_does_not_test(server):
    done, _ = run(
        server, sys.executable, Path(__file__).with_name("call_directly.py"), flags=["--min-size=0"]
    )
    assert done.returncode == 0, done.stderr
    assert all(f"4 {x}gemmt, 6 {x}gemm_batch, 2 {x}trmm" in done.stderr for x in "dz")


def test_the_last_line_says_what_stayed_native_and_why(server):
    program = """if True:
        import numpy as np, scipy.linalg.blas as blas
        a, one = np.zeros((70, 90)), np.ones(90)
        a[:, :3] = 1e16, 1, -1e16
        b = a.copy()
        b[1, :3] = 1
        print((b @ b.T)[0, 1], (a @ one)[0])
        np.cov(a), a[:3] @ b.T, blas.dtrsm(1, np.eye(70), a)
        a = [[1, 1e-20, *[0] * 99]] * 64
        print(blas.dgemm(-1, a, np.ones((101, 64)), 1, np.ones((64, 64)))[0, 0])
    """
    done, _ = run(server, sys.executable, "-c", program, flags=["--accuracy=exact"])
    assert done.stderr.endswith(
        "served 3 calls (1 dgemm, 0 zgemm, 2 dsyrk); left 3 native (1 dgemm under --min-size, "
        "1 dgemv under --min-size, 1 dtrsm never served)\n"
    )
    assert done.stdout.split()[::2] == ["1.0", "0.0"]
    done, served = run(
        server, sys.executable, "-c", program, flags=["--accuracy=exact", "--force-gemv", "--fused"]
    )
    assert (done.stdout.split(), served) == (["1.0", "1.0", "-1e-20"], 4)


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
    launcher = subprocess.Popen(
        command("run", *arguments), env=ENVIRONMENT, text=True, start_new_session=True, **pipes
    )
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


def test_a_child_that_outlives_the_program_is_served(server, tmp_path):
    child = "import numpy as np; print((np.eye(99) @ np.ones((99, 99))).sum())"
    script = '(sleep 0.5; "$0" -c "$1" >"$2") >/dev/null 2>&1 & exit 3'
    done, served = run(server, "sh", "-c", script, sys.executable, child, tmp_path / "out")
    assert (done.returncode, served, (tmp_path / "out").read_text()) == (3, 1, "9801.0\n")
    launcher = launch(f"--server={server.address}", "--", "sh", "-c", "sleep 100 & echo ready")
    assert "still serving" in launcher.stderr.readline()
    launcher.terminate()
    launcher.communicate(timeout=30)


def test_an_interrupt_ends_a_wait_for_a_frozen_server(start_server):
    server = start_server()
    program = "import numpy as np; print('ready', flush=True); input(); print(flush=True)"
    program += "; np.eye(99) @ np.ones((99, 99))"
    launcher = launch(f"--server={server.address}", "--", sys.executable, "-c", program)
    server.process.send_signal(signal.SIGSTOP)
    print(file=launcher.stdin, flush=True)
    launcher.stdout.readline()
    wait_until(lambda: psutil.Process(launcher.pid).children()[0].net_connections("unix"))
    launcher.send_signal(signal.SIGINT)
    errors = launcher.communicate(timeout=30)[1]
    assert "interrupted while" in errors
    assert "TLS" not in errors
    assert launcher.returncode == -signal.SIGINT

"""The native code on the processors that this machine is not, and under the sanitizers."""

import ctypes
import subprocess
import sys
from pathlib import Path

import pytest

from harness.compiling import NATIVE, shared_library
from harness.devices import multiply, open_device, same_bits
from harness.operands import operands
from harness.servers import ENVIRONMENT, installed
from ozgemm_server.devices import libraries
from ozgemm_server.devices.interface import DeviceUnavailableError
from ozgemm_server.engine import modes

HERE, CPU = Path(__file__).parent, NATIVE / "cpu"


def _output(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def test_the_vnni_library_gives_the_same_bits(cpu, rng):
    if "avx512bw" not in libraries.runnable_kernels():
        pytest.skip("needs a processor with AVX-512")
    emulator = shared_library((HERE / "emulate_vnni.c").read_text(), "c", "-O2")
    vnni = open_device("cpu", threads=1)
    vnni.library = libraries.open_library(libraries.native_file("libavx512vnni.so"))
    emulator.start()
    try:
        for shape, is_complex, mode in [
            ((13, 70, 70), True, modes.FP64),
            ((7, 9, 1100), False, modes.FP64),
            ((8, 300, 60), False, modes.Sliced(4)),
        ]:
            a, b = operands(rng, "usual", *shape, is_complex)
            assert same_bits(multiply(vnni, a, b, mode, 18)[0], multiply(cpu, a, b, mode, 18)[0])
    finally:
        emulator.finish()
    has_trapped = ctypes.c_long.in_dll(emulator, "emulated").value > 0
    assert has_trapped or "avx512vnni" in libraries.runnable_kernels()


def test_the_neon_kernel_is_exact_under_qemu(tmp_path):
    compiler = installed("aarch64-linux-gnu-g++", "g++-aarch64-linux-gnu")
    qemu, program = installed("qemu-aarch64", "qemu-user"), tmp_path / "check"
    sources = (
        HERE / "check_kernel.cpp",
        CPU / "multiply.cpp",
        CPU / "features.cpp",
        CPU / "kernels/neon.cpp",
    )
    flags = "-std=c++17", "-O2", "-static", "-pthread", "-march=armv8.2-a+dotprod", f"-I{NATIVE}"
    _output(compiler, *flags, *sources, "-o", program)
    assert _output(qemu, "-cpu", "neoverse-n1", program) == "neon portable: exact"


def test_no_input_trips_asan_or_ubsan(tmp_path):
    library, kernel = tmp_path / "sanitized.so", libraries.runnable_kernels()[0]
    sources = {"avx512vnni": "avx512vnni", "avx512bw": "widening", "avx2": "widening"}
    machine = {
        "avx512vnni": ["-mavx512bw", "-mavx512vnni"],
        "avx512bw": ["-mavx512bw"],
        "avx2": ["-mavx2"],
    }
    flags = "-std=c++17", "-O0", "-shared", "-fPIC", "-ffp-contract=off", "-fvisibility=hidden"
    sanitizers = "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"
    source = CPU / f"kernels/{sources.get(kernel, 'portable')}.cpp"
    _output(
        "g++",
        *flags,
        *sanitizers,
        *machine.get(kernel, []),
        *CPU.glob("*.cpp"),
        source,
        "-o",
        library,
    )
    preload = " ".join(
        _output("g++", f"-print-file-name={name}") for name in ("libasan.so", "libstdc++.so")
    )
    env = ENVIRONMENT | {"LD_PRELOAD": preload, "ASAN_OPTIONS": "detect_leaks=0"}
    assert _output(sys.executable, HERE / "sanitized.py", library, env=env) == "clean"


def test_a_kernel_that_cannot_run_is_refused(monkeypatch):
    monkeypatch.setenv("OZGEMM_CPU_KERNEL", "abacus")
    with pytest.raises(DeviceUnavailableError, match=r"'abacus'.*portable"):
        open_device("cpu")


def test_an_install_without_a_compiler_says_so(monkeypatch, tmp_path):
    monkeypatch.setattr(libraries, "native_file", lambda name: tmp_path / name)
    with pytest.raises(DeviceUnavailableError, match=r"without a C\+\+ compiler"):
        open_device("cpu")

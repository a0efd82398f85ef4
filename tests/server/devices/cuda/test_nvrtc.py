import re
import subprocess
import sys

import pytest

import host_cuda
from harness.compiling import ROOT
from ozgemm_server.devices.cuda.source import kernel_source


@pytest.mark.skipif(not host_cuda.has_cupy(), reason="CuPy is not available on this system")
@pytest.mark.parametrize("architecture", ["sm_75", "sm_80", "sm_89", "sm_90", "sm_120"])
def test_every_kernel_compiles_without_spills_or_fp64_per_modulus(architecture):
    command = [sys.executable, ROOT / "benchmarks/cuda_kernels.py", architecture]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    compiled = re.findall(r"^  (\w+)", done.stdout, re.M)
    assert sorted(compiled) == sorted(re.findall(r"__global__ void (\w+)", kernel_source()))

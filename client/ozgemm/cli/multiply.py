"""Multiply two .npy or Matrix Market files."""

import argparse
import os
import signal
import sys
from pathlib import Path

from tqdm import tqdm

from ozgemm.calls.products import matmul_request
from ozgemm.cli.options import add_hints, connect, hints
from ozgemm.client import OzClient
from ozgemm.files.formats import check_output, read_matrix, writing_matrix
from ozgemm.operands.arrays import as_array
from ozgemm.protocol.reports import Progress
from ozgemm.protocol.wire import Array


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("a", type=Path, metavar="A")
    parser.add_argument("b", type=Path, metavar="B")
    parser.add_argument(
        "-o", "--output", type=Path, required=True, metavar="C", help=".npy, .mtx or .mtx.gz"
    )
    add_hints(parser)


def _most_bytes(client: OzClient) -> int:
    physical = (
        os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        if hasattr(os, "sysconf")
        else sys.maxsize
    )
    return min(physical, client.info().host_memory_bytes)


def read_operand(client: OzClient, path: Path) -> Array:
    return as_array(read_matrix(path, _most_bytes(client)), str(path))


def main(options: argparse.Namespace) -> int:
    given = hints(options)
    check_output(options.output)
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))  # removes the draft
    with connect(options) as client:
        a, b = read_operand(client, options.a), read_operand(client, options.b)
        request = matmul_request(a, b, None, given)
        if request.output_bytes > (limit := client.info().host_memory_bytes):
            raise ValueError(
                f"the product, of shape {request.shape}, takes {request.output_bytes} bytes, "
                f"and the server's limit (--host-memory) is {limit}"
            )
        bar = tqdm(
            total=1,
            bar_format="{desc:8} {percentage:3.0f}%|{bar}| {elapsed}",
            leave=False,
            disable=None,
        )

        def show(progress: Progress) -> None:
            bar.n = progress.fraction
            bar.set_description_str(progress.phase)

        with bar, writing_matrix(options.output, request.shape, request.dtype) as out:
            _, report = client.matmul(a, b, out, return_report=True, progress=show, **given)
    print(
        f"{options.output}: {request.dtype} {request.shape}, "
        f"in {report.compute_seconds:.3g} s on {report.device} "
        f"({report.int8_products} INT8 products, {report.repaired_entries} entries repaired)"
    )
    return 0

"""Transfer rate and latency on loopback, against plain Python gRPC in its own process."""

import argparse
import json
import multiprocessing
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from statistics import median
from typing import Any

import grpc
import numpy as np
from google.protobuf.wrappers_pb2 import BytesValue

from measuring import interleaved, print_table, ratio, seconds
from ozgemm import OzClient

CHUNK, CALLS = 1 << 20, 300


def _serve_plainly(port: Any) -> None:
    def drain(chunks: Iterator[BytesValue], _: object) -> bytes:
        return b"%d" % sum(len(chunk.value) for chunk in chunks)

    methods: dict[str, Any] = {
        "Drain": grpc.stream_unary_rpc_method_handler(drain, BytesValue.FromString),
        "Nothing": grpc.unary_unary_rpc_method_handler(lambda *_: b""),
    }
    server = grpc.server(
        ThreadPoolExecutor(2), [grpc.method_handlers_generic_handler("Plain", methods)]
    )
    port.put(server.add_insecure_port("127.0.0.1:0"))
    server.start()
    server.wait_for_termination(600)


def _second_of_two(run: Callable[[], float]) -> float:
    run()
    return run()


def _measure(oz: OzClient, plain: grpc.Channel, megabytes: int, repeats: int) -> None:
    drain = plain.stream_unary("/Plain/Drain", BytesValue.SerializeToString)
    nothing = plain.unary_unary("/Plain/Nothing")
    a, small = (
        np.random.default_rng(0).random((megabytes * 32, 4096)),
        np.random.default_rng(0).random((8, 8)),
    )
    data, x = memoryview(a).cast("B"), a[0][:, None]
    resident = oz.put(a)

    def chunks() -> Iterator[BytesValue]:
        return (BytesValue(value=bytes(data[at : at + CHUNK])) for at in range(0, len(data), CHUNK))

    runs = {
        "plain stream": lambda: seconds(lambda: drain(chunks())),
        "matrix times vector": lambda: seconds(lambda: oz.dgemm(a, x)),
        "outer product": lambda: seconds(lambda: oz.dgemm(a[:, :1], a[:1])),
        "put": lambda: seconds(lambda: oz.put(a).release()),
        "get": lambda: seconds(resident.get),
        "empty unary call": lambda: median(seconds(lambda: nothing(b"")) for _ in range(CALLS)),
        "8 x 8 product": lambda: median(
            seconds(lambda: oz.dgemm(small, small)) for _ in range(CALLS)
        ),
    }
    # Each is timed on its second go, as in a loop: on a VM, pages long unused are slow to touch.
    times = interleaved({name: partial(_second_of_two, run) for name, run in runs.items()}, repeats)
    print_table(
        ["Whole call", "GB/s", "Rate against the plain stream"],
        [
            [name, a.nbytes / median(times[name]) / 1e9, ratio(times["plain stream"], times[name])]
            for name in list(runs)[:5]
        ],
    )
    print_table(
        ["Call", "ms", "Latency against the empty call"],
        [
            [name, 1e3 * median(times[name]), ratio(times[name], times["empty unary call"])]
            for name in list(runs)[5:]
        ],
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--megabytes", type=int, default=256)
    parser.add_argument("--repeats", type=int, default=7)
    options, spawning = parser.parse_args(), multiprocessing.get_context("spawn")
    port = spawning.SimpleQueue()
    spawning.Process(target=_serve_plainly, args=(port,), daemon=True).start()
    with tempfile.NamedTemporaryFile("r") as log, open(log.name, "a") as errors:
        flags = "--listen=127.0.0.1:0", "--metrics=off", "--device=cpu"
        server = subprocess.Popen([sys.executable, "-m", "ozgemm", "serve", *flags], stderr=errors)
        try:
            while not (line := log.readline()) and server.poll() is None:
                time.sleep(0.1)
            with (
                OzClient(json.loads(line)["address"]) as oz,
                grpc.insecure_channel(f"127.0.0.1:{port.get()}") as plain,
            ):
                _measure(oz, plain, options.megabytes, options.repeats)
        finally:
            server.terminate()
            server.wait()


if __name__ == "__main__":
    main()

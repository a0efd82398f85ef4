"""Whole calls over a Unix socket, a long path and loopback, each against its own yardstick."""

import argparse
import multiprocessing
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from statistics import median
from typing import Any

import grpc
import numpy as np
from google.protobuf.wrappers_pb2 import BytesValue

from measuring import interleaved, long_path, print_table, ratio, seconds, serving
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


def _compare(title: str, runs: dict[str, Callable[[], object]], repeats: int, size: int) -> None:
    """The first is the yardstick. Each is timed on its second go, as in a loop: on a VM, pages
    long unused are slow to touch."""
    timed = {name: partial(_second_of_two, partial(seconds, run)) for name, run in runs.items()}
    times = interleaved(timed, repeats)
    first = next(iter(times.values()))
    print_table(
        [title, "GB/s", "Time, against the first", "Rate, against the first"],
        [[k, size / median(v) / 1e9, ratio(v, first), ratio(first, v)] for k, v in times.items()],
    )


def _calls(oz: OzClient, a: np.ndarray) -> dict[str, Callable[[], object]]:
    x = a[0][:, None]
    return {
        "put": lambda: oz.put(a),  # which is released in the background
        "get": oz.put(a).get,
        "matrix times vector": lambda: oz.dgemm(a, x, accuracy="native"),
    }


def _over_long_path(address: str, a: np.ndarray, options: argparse.Namespace) -> None:
    with (
        long_path(address, 0) as short,
        long_path(address, options.milliseconds) as long,
        OzClient(short) as near,
        OzClient(long) as far,
    ):
        calls = {"0 ms": _calls(near, a), f"{options.milliseconds} ms": _calls(far, a)}
        for name in ("put", "get"):
            runs = {f"{name} at {delay}": run[name] for delay, run in calls.items()}
            _compare("Long path", runs, options.repeats, a.nbytes)


def _over_loopback(address: str, plain: grpc.Channel, a: np.ndarray, repeats: int) -> None:
    drain = plain.stream_unary("/Plain/Drain", BytesValue.SerializeToString)
    data = memoryview(a).cast("B")

    def stream() -> None:
        drain(BytesValue(value=bytes(data[at : at + CHUNK])) for at in range(0, len(data), CHUNK))

    def first_call() -> None:
        with OzClient(address) as new:
            new.put(a)

    with OzClient(address) as oz:
        runs = {"plain gRPC stream": stream, **_calls(oz, a), "a new client's put": first_call}
        _compare("TCP on loopback", runs, repeats, a.nbytes)


def _latency(address: str, plain: grpc.Channel, repeats: int) -> None:
    nothing, small = plain.unary_unary("/Plain/Nothing"), np.random.default_rng(0).random((8, 8))

    def typical(call: Callable[[], object]) -> Callable[[], float]:
        return lambda: median(seconds(call) for _ in range(CALLS))

    with OzClient(address) as oz:
        runs = {
            "empty unary call": typical(lambda: nothing(b"")),
            "8 x 8 product": typical(lambda: oz.dgemm(small, small)),
        }
        times = interleaved(runs, repeats)
    print_table(
        ["Call", "ms", "Time, against the first"],
        [[k, 1e3 * median(v), ratio(v, times["empty unary call"])] for k, v in times.items()],
    )


def main() -> None:
    parts = "unix", "long", "tcp", "latency"
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts, action="append")
    parser.add_argument("--megabytes", type=int, default=256)
    parser.add_argument("--milliseconds", type=int, default=50, help="the long path's round trip")
    parser.add_argument("--repeats", type=int, default=7)
    options, spawning = parser.parse_args(), multiprocessing.get_context("spawn")
    port, wanted = spawning.SimpleQueue(), options.only or parts
    spawning.Process(target=_serve_plainly, args=(port,), daemon=True).start()
    a = np.random.default_rng(0).random((options.megabytes * 32, 4096))
    with serving() as (tcp, unix), grpc.insecure_channel(f"127.0.0.1:{port.get()}") as plain:
        if "unix" in wanted:
            with OzClient(unix) as oz:
                runs = {"a.copy()": a.copy, **_calls(oz, a)}
                _compare("Unix socket", runs, options.repeats, a.nbytes)
        if "long" in wanted:
            _over_long_path(tcp, a, options)
        if "tcp" in wanted:
            _over_loopback(tcp, plain, a, options.repeats)
        if "latency" in wanted:
            _latency(tcp, plain, options.repeats)


if __name__ == "__main__":
    main()

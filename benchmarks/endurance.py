"""A private server under strain: a crowd, one huge operand, or a long soak. Linux only."""

import argparse
import hashlib
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import takewhile
from statistics import median

import numpy as np

from measuring import peak_resident_bytes, print_table, server_process
from ozgemm import DeadlineError, OzClient, RequestError
from ozgemm.reference import spread

DEVICE_MIB, HOST_MIB, ALLOWANCE_MIB = 256, 1024, 300


def limited_server() -> OzClient:
    return OzClient.local(device="cpu", device_memory=DEVICE_MIB << 20, host_memory=HOST_MIB << 20)


def crowd(options: argparse.Namespace) -> bool:
    rng = np.random.default_rng(0)
    sizes = [options.size >> shift for shift in (0, 1, 2, 3, 5, 9)]
    pairs = {n: (spread(rng, (n, n), 1), spread(rng, (n, n), 1)) for n in sizes}

    def digest(address: str, n: int) -> bytes:
        with OzClient(address) as client:
            return hashlib.sha256(client.dgemm(*pairs[n])).digest()

    with OzClient.local(device="cpu") as idle:
        expected = {n: digest(idle.address, n) for n in sizes}
    with limited_server() as oz, ThreadPoolExecutor(24) as pool:
        same = sum(pool.map(lambda n: digest(oz.address, n) == expected[n], sizes * 4))
        peak, allowed = peak_resident_bytes(oz) >> 20, DEVICE_MIB + HOST_MIB + ALLOWANCE_MIB
    print(
        f"{same} of 24 clients got an idle server's bits; peak RSS {peak} MiB of {allowed} allowed"
    )
    return same == 24 and peak <= allowed


def huge(_: argparse.Namespace) -> bool:
    """A single row past 2 GiB, which no message or 32-bit offset can hold."""
    k = 2**28 + 2**20
    row = np.arange(k, dtype=float)
    with OzClient.local(device="cpu") as oz:
        total = oz.matmul(row, np.broadcast_to(1.0, k), accuracy="exact")
    is_right = total == float(k * (k - 1) // 2)
    print(f"one row of {row.nbytes / 2**30:.3f} GiB: {'right' if is_right else 'WRONG'}")
    return bool(is_right)


def _matrices(rng: np.random.Generator) -> Iterator[np.ndarray]:
    """n from 2 to 724, and three in ten complex. Every round draws from each band of sizes alike,
    or a run of large ones would look like growth, and a lull would hide it."""
    bands = 16
    while True:
        for draw in rng.permutation(10 * bands):
            band, tenth = divmod(draw, 10)
            n = int(2 ** (1 + 8.5 * (band + rng.random()) / bands))
            yield spread(rng, (n, n), 1, tenth < 3)


def _mixed_calls(address: str, seed: int, until: float) -> int:
    rng, count = np.random.default_rng(seed), 0
    for a in takewhile(lambda _: time.monotonic() < until, _matrices(rng)):
        with OzClient(address) as oz:
            oz.matmul(a, a)
            with oz.put(a) as kept:
                oz.matmul(kept, a[:, :9], keep=True).get()
            with suppress(DeadlineError):
                oz.matmul(a, a, splits=18, timeout=rng.uniform(0.001, 0.1))
            with suppress(RequestError):
                oz.dgemm([[1, 1e-200]], [[1], [1]], splits="auto")
        count += 6
    return count


def soak(options: argparse.Namespace) -> bool:
    with limited_server() as oz, ThreadPoolExecutor(3) as pool:
        process, until, samples = server_process(oz), time.monotonic() + options.seconds, []
        clients = [pool.submit(_mixed_calls, oz.address, seed, until) for seed in range(3)]
        while time.monotonic() < until:
            time.sleep(options.seconds / 2000)
            samples.append(process.memory_info().rss / 2**20)
        calls = sum(client.result() for client in clients)
        time.sleep(2)
        reserved = oz.info().host_reserved_bytes
    fifths = [round(median(part)) for part in np.array_split(samples, 5)]
    print_table(["Fifth of the run", *range(1, 6)], [["Median RSS, MiB", *fifths]])
    print(f"{calls} calls; {reserved} bytes reserved at the end")
    return reserved == 0 and fifths[-1] <= 1.1 * fifths[1]


def main() -> int:
    trials = {"crowd": crowd, "huge": huge, "soak": soak}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trial", choices=trials)
    parser.add_argument("--size", type=int, default=4096, help="the crowd's largest; default: 4096")
    parser.add_argument("--seconds", type=float, default=600, help="of the soak; default: 600")
    options = parser.parse_args()
    return int(not trials[options.trial](options))


if __name__ == "__main__":
    sys.exit(main())

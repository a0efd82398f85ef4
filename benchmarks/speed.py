"""The CPU device against NumPy and against its own bare INT8 kernel, in interleaved runs.

Real matrices are measured with `ozgemm bench FILE`.
"""

import argparse
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np

from measuring import figure, interleaved, print_table, ratio, seconds
from ozgemm import OzClient, Report
from ozgemm.cli.bench import SETTLE_SECONDS
from ozgemm.reference.matrices import span_everywhere, spread
from ozgemm_server.devices.cpu import CpuDevice
from ozgemm_server.devices.watch import Watch
from ozgemm_server.scheduling.machine import usable_processors

Variants = dict[str, tuple[OzClient, dict[str, Any]]]


def bare_rate(device: CpuDevice) -> float:
    """INT8 operations a second, with every thread on data that stays in cache."""
    start = time.perf_counter()
    return device.run("oz_exercise_kernel", Watch(), 32 * device.threads) / (
        time.perf_counter() - start
    )


def measure(
    a: np.ndarray, b: np.ndarray, variants: Variants, device: CpuDevice, repeats: int
) -> list[list[Any]]:
    out = a @ b
    reports: dict[str, list[Report]] = {name: [] for name in variants}
    shares: dict[str, list[float]] = {name: [] for name in variants}

    def run(name: str) -> Callable[[], float]:
        def once() -> float:
            client, hints = variants[name]
            time.sleep(SETTLE_SECONDS)
            before = bare_rate(device)
            report: Report = client.matmul(a, b, out, return_report=True, **hints)[1]
            rate = 2 * a.size * b.shape[1] * report.int8_products / report.compute_seconds
            reports[name].append(report)
            shares[name].append(2 * rate / (before + bare_rate(device)))
            return report.compute_seconds

        return once

    runs = {"NumPy": lambda: seconds(lambda: np.matmul(a, b, out=out))} | {
        name: run(name) for name in variants
    }
    times, first = interleaved(runs, repeats), next(iter(variants))
    return [
        [
            name,
            median(times[name]),
            ratio(times[name], times["NumPy"]),
            "" if name == first else ratio(times[name], times[first]),
            reports[name][0].int8_products,
            f"{median(shares[name]):.0%}" if reports[name][0].int8_products else "",
            f"{median(r.phase_seconds['multiply'] / r.compute_seconds for r in reports[name]):.0%}",
        ]
        for name in variants
    ]


def plot(rows: list[list[Any]], title: str, path: Path) -> None:
    canvas, panel = figure(1)
    bars = panel.barh([row[0] for row in rows], [float(row[2].split()[0]) for row in rows])
    panel.bar_label(
        bars, [f"{row[5]} of the INT8 peak" * bool(row[5]) for row in rows], padding=3, fontsize=8
    )
    panel.set(
        title=title,
        xlabel="time, in NumPy's DGEMMs or ZGEMMs",
        xlim=(0, 1.45 * panel.get_xlim()[1]),
    )
    panel.invert_yaxis()
    canvas.savefig(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=4096)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--plot", type=Path, default=Path("speed.png"))
    options, rng = parser.parse_args(), np.random.default_rng(0)
    n, device, rows = options.size, CpuDevice(1 << 20, usable_processors()), []

    def pair(m: int, n: int, is_complex: bool = False) -> tuple[np.ndarray, np.ndarray]:
        return spread(rng, (m, n), 1, is_complex), spread(rng, (n, n), 1, is_complex)

    with (
        OzClient.local(device="cpu") as oz,
        OzClient.local(device="cpu", device_memory="256MiB") as tight,
    ):
        square: Variants = {
            f"dgemm {n}": (oz, {}),
            "  accuracy=1e-8": (oz, {"accuracy": 1e-8}),
            "  exact": (oz, {"accuracy": "exact"}),
            "  splits=9": (oz, {"splits": 9}),
            "  in 256 MiB": (tight, {}),
        }
        rows += measure(*pair(n, n), square, device, options.repeats)
        for name, operands, repeats in (
            (f"zgemm {n}", pair(n, n, True), options.repeats),
            (f"dgemm {n // 4}", pair(n // 4, n // 4), 3 * options.repeats),
            (f"zgemm {16 * n}x256x256", pair(16 * n, 256, True), options.repeats),
            (f"all repaired, {n // 4}", span_everywhere(rng, n // 4, 500), 3 * options.repeats),
        ):
            rows += measure(*operands, {name: (oz, {})}, device, repeats)
    print(f"{device.description}: the bare kernel runs at {bare_rate(device) / 1e9:.0f} GOPS\n")
    header = (
        "Work",
        "Seconds",
        "Against NumPy",
        "Against the default",
        "INT8 products",
        "Of the peak",
        "In multiply",
    )
    print_table(header, rows)
    plot(rows, device.description, options.plot)


if __name__ == "__main__":
    main()

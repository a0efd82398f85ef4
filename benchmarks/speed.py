"""The CPU device against NumPy and a cheaper method, and on structured matrices, interleaved.

Real matrices are measured with `ozgemm bench FILE`.
"""

import argparse
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np

from measuring import figure, interleaved, print_table, ratio, seconds
from ozgemm import OzClient, Report
from ozgemm.cli.bench import SETTLE_SECONDS
from ozgemm.reference.exact import ExactProduct, some_entries
from ozgemm.reference.matrices import scattered, spread, structured

HEADER = (
    "Work",
    "Seconds",
    "Against NumPy",
    "Against the baseline",
    "INT8 products",
    "As 16-bit",
    "Repaired",
)


def three_gemms(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Each line is split on a grid so coarse that the leading product is exact. No guarantee."""
    room = 2.0 ** np.ceil((53 + np.log2(len(b))) / 2)
    grids = (
        room * 2.0 ** np.frexp(abs(x).max(axis, keepdims=True))[1] for x, axis in ((a, 1), (b, 0))
    )
    a_top, b_top = ((x + grid) - grid for x, grid in zip((a, b), grids, strict=True))
    return a_top @ b_top + (a_top @ (b - b_top) + (a - a_top) @ b)


class Bench:
    def __init__(self, clients: dict[str, OzClient], repeats: int) -> None:
        self._clients, self._repeats = clients, repeats

    def row(
        self, name: str, a: np.ndarray, b: np.ndarray, call: str = "matmul", **hints: Any
    ) -> list[Any]:
        """By `compute_seconds`, or for a stack the whole call."""
        out, reports = a @ b, dict[str, Report]()

        def run(key: str) -> Callable[[], float]:
            def once() -> float:
                time.sleep(SETTLE_SECONDS)
                start = time.perf_counter()
                reports[key] = getattr(self._clients[key], call)(a, b, return_report=True, **hints)[
                    1
                ]
                return time.perf_counter() - start if a.ndim > 2 else reports[key].compute_seconds

            return lambda: min(once() for _ in range(1 if out.size > 1 << 23 else 2))

        numpy = {"NumPy": lambda: min(seconds(lambda: np.matmul(a, b, out=out)) for _ in range(2))}
        times = interleaved(numpy | {key: run(key) for key in self._clients}, self._repeats)
        against = (
            ratio(times["ours"], times[x]) if x in times else "" for x in ("NumPy", "baseline")
        )
        report = reports["ours"]
        products = report.int8_products, report.int16_products or ""
        return [
            name,
            median(times["ours"]),
            *against,
            *products,
            f"{report.repaired_entries / out.size:.1%}",
        ]


def kernels(bench: Bench, n: int) -> list[list[Any]]:
    rng = np.random.default_rng(0)

    def pair(*shape: int, is_complex: bool = False) -> list[np.ndarray]:
        return [spread(rng, x, 1, is_complex) for x in (shape, (*shape[:-2], shape[-1], shape[-1]))]

    square, worst = pair(n, n), scattered(rng, n // 4)
    return [
        bench.row(f"dgemm {n}", *square),
        bench.row("  exact", *square, accuracy="exact"),
        bench.row("  accuracy=1e-8", *square, accuracy=1e-8),
        bench.row(f"zgemm {n}", *pair(n, n, is_complex=True)),
        bench.row(f"dgemm {n // 4}", *pair(n // 4, n // 4)),
        bench.row(f"zgemm {16 * n}x256x256", *pair(16 * n, 256, is_complex=True)),
        bench.row("200 of 41x41", *pair(200, 41, 41)),
        bench.row("100 of 128x128", *pair(100, 128, 128)),
        bench.row(f"all repaired, {n // 4}", *worst),
        bench.row("  matmul_dd", *worst, call="matmul_dd"),
    ]


def against_three_gemms(oz: OzClient, n: int, repeats: int) -> None:
    rng, rows = np.random.default_rng(0), []
    for phi in (1, 8):
        a, b = (spread(rng, (n, n), phi) for _ in range(2))
        exact, entries = ExactProduct(a, b), some_entries((n, n), 24, rng)
        methods = {"NumPy": np.matmul, "three DGEMMs": three_gemms, "ozgemm": oz.matmul}
        runs = {
            k: lambda f=f, a=a, b=b: time.sleep(SETTLE_SECONDS) or seconds(lambda: f(a, b))
            for k, f in methods.items()
        }
        times = interleaved(runs, repeats)
        for name, method in methods.items():
            rows.append(
                [
                    phi,
                    name,
                    ratio(times[name], times["NumPy"]),
                    exact.worst_error(entries, method(a, b)),
                ]
            )
    print_table(["φ", f"n = {n}, whole calls", "Against NumPy", "Worst error, in 2^-52 S"], rows)


def plot(rows: list[list[Any]], title: str, path: Path) -> None:
    canvas, panel = figure(1)
    bars = panel.barh([row[0] for row in rows], [float(row[2].split()[0]) for row in rows])
    panel.bar_label(bars, fmt="%.1f", padding=3, fontsize=8)
    panel.set(title=title, xlabel="time, in NumPy's DGEMMs or ZGEMMs")
    panel.invert_yaxis()
    canvas.savefig(path)


def main() -> None:
    parts = "kernels", "cliffs", "peer"
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts, action="append")
    parser.add_argument("--size", type=int, default=4096)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument(
        "--baseline", metavar="ADDRESS", help="a server to compare, such as an older one"
    )
    parser.add_argument("--plot", type=Path, default=Path("speed.png"))
    options = parser.parse_args()
    with ExitStack() as stack:
        clients = {"ours": stack.enter_context(OzClient.local(device="cpu"))}
        if options.baseline:
            clients["baseline"] = stack.enter_context(OzClient(options.baseline))
        bench, wanted = Bench(clients, options.repeats), options.only or parts
        print(description := clients["ours"].info().devices[0].description, end="\n\n")
        if "kernels" in wanted:
            print_table(HEADER, rows := kernels(bench, options.size))
            plot(rows[:-1], description, options.plot)
        if "cliffs" in wanted:
            pairs = structured(np.random.default_rng(0), options.size // 4)
            print_table(HEADER, [bench.row(name, *pair) for name, pair in pairs.items()])
        if "peer" in wanted:
            against_three_gemms(clients["ours"], options.size // 2, options.repeats)


if __name__ == "__main__":
    main()

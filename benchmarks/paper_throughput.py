"""The paper's third experiment: throughput against size, time by phase, memory and power."""

import time
from concurrent.futures import ThreadPoolExecutor
from statistics import mean
from typing import Any

import numpy as np

from measuring import MODES, figure, line_style, parser, print_table, progress
from ozgemm import OzClient, Report
from ozgemm.cli.options import connect
from ozgemm.reference.matrices import spread

PHASES = ("split", "multiply", "accumulate", "repair")
SAMPLE_SECONDS = 0.1


def watts(oz: OzClient) -> float | None:
    readings = [device.power_watts for device in oz.info().devices]
    return None if None in readings else sum(filter(None, readings))


def efficiency(
    oz: OzClient, a: Any, b: Any, seconds: float, hints: dict[str, Any]
) -> tuple[float, float]:
    """Watts, and GFLOPS per watt by the wall clock. Resident matrices keep the device busy."""

    def keep_busy() -> float:
        start, count = time.perf_counter(), 0
        while time.perf_counter() - start < seconds:
            oz.dgemm(a, b, keep=True, **hints).release()
            count += 1
        return 2 * a.shape[0] ** 3 * count / (time.perf_counter() - start) / 1e9

    with ThreadPoolExecutor(1) as pool:
        running, samples = pool.submit(keep_busy), []
        while not (samples and running.done()):
            time.sleep(SAMPLE_SECONDS)
            if (reading := watts(oz)) is None:
                raise SystemExit("the power sensor stopped answering")
            samples.append(reading)
        return mean(samples), running.result() / mean(samples)


def print_power(oz: OzClient, a: np.ndarray, b: np.ndarray, seconds: float) -> None:
    if watts(oz) is None:
        print("The server has no power sensor (NVML or RAPL), so there is no figure for power.")
        return
    with oz.put(a) as left, oz.put(b) as right:
        rows = [
            [name, *efficiency(oz, left, right, seconds, MODES[name])] for name in progress(MODES)
        ]
    print_table([f"n = {len(a)}", "Watts", "GFLOPS per watt"], rows)


def main() -> None:
    options = parser(__doc__, "throughput.png", size=2048, repeats=3).parse_args()
    (canvas, (rates, shares)), rng = figure(2), np.random.default_rng(0)
    sizes = [max(options.size >> shift, 1) for shift in (3, 2, 1, 0)]
    best: dict[tuple[str, int], Report] = {}
    with connect(options) as oz:
        for n in sizes:
            a, b = (spread(rng, (n, n), 1) for _ in range(2))
            for name in progress(list(MODES) * options.repeats, f"n = {n}"):
                report = oz.dgemm(a, b, return_report=True, **MODES[name])[1]
                best[name, n] = min(
                    report, best.get((name, n), report), key=lambda r: r.compute_seconds
                )
        gigaflops = {
            name: [2 * n**3 / best[name, n].compute_seconds / 1e9 for n in sizes] for name in MODES
        }
        print_table(
            ["GFLOPS", *(f"n = {n}" for n in sizes)], [[name, *x] for name, x in gigaflops.items()]
        )
        largest = {name: best[name, sizes[-1]] for name in MODES}
        print_table(
            [
                f"n = {sizes[-1]}",
                "INT8 products",
                *(f"{phase}, s" for phase in PHASES),
                "Working MiB",
            ],
            [
                [
                    name,
                    r.int8_products,
                    *(r.phase_seconds[p] for p in PHASES),
                    r.working_bytes >> 20,
                ]
                for name, r in largest.items()
            ],
        )
        print_power(oz, a, b, seconds=10)
    for name, values in gigaflops.items():
        rates.semilogy(list(map(str, sizes)), values, **line_style(name))
    rates.set(title=f"2mnk / t on {report.device}", xlabel="n", ylabel="GFLOPS")
    canvas.legend(loc="outside left upper")
    below = np.zeros(len(MODES))
    for phase, colour in zip(PHASES, ("C5", "C7", "C8", "C9"), strict=True):
        heights = [report.phase_seconds[phase] for report in largest.values()]
        shares.bar(list(MODES), heights, bottom=below, label=phase, color=colour)
        below += heights
    shares.set(title=f"Seconds by phase, n = {sizes[-1]}", ylim=(0, 1.1 * below.max()))
    shares.legend()
    canvas.savefig(options.plot)


if __name__ == "__main__":
    main()

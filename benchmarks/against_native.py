"""Each mode's rate beside the device's own DGEMM and ZGEMM: cuBLAS's, on a GPU."""

from functools import partial
from statistics import median

import numpy as np

from measuring import interleaved, parser, print_table, ratio
from ozgemm import OzClient, Resident
from ozgemm.cli.options import connect
from ozgemm.reference.matrices import spread


def _seconds(oz: OzClient, a: Resident, b: Resident, accuracy: str) -> float:
    """Without the time that the device waits for copies."""
    c, report = oz.matmul(a, b, accuracy=accuracy, keep=True, return_report=True)
    c.release()
    return float(report.compute_seconds - report.phase_seconds["transfer"])


def main() -> None:
    options, rng, rows = (
        parser(__doc__, size=4096, repeats=3).parse_args(),
        np.random.default_rng(0),
        [],
    )
    with connect(options) as oz:
        print(oz.info().devices[0].description)
        for name, is_complex in (("dgemm", False), ("zgemm", True)):
            a, b = (oz.put(spread(rng, (options.size,) * 2, 1, is_complex)) for _ in "ab")
            runs = {mode: partial(_seconds, oz, a, b, mode) for mode in ("native", "fp64", "exact")}
            times = interleaved(runs, options.repeats)
            flops = (8 if is_complex else 2) * options.size**3
            rows += [
                [name, mode, flops / median(x) / 1e9, ratio(x, times["native"])]
                for mode, x in times.items()
            ]
    print_table(["Call", "accuracy", "GFLOPS", "Time against native"], rows)


if __name__ == "__main__":
    main()

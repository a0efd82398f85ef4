"""Many products with one matrix: kept on the server, against sent each time."""

import time

import numpy as np

from measuring import parser, print_table, progress, seconds
from ozgemm.cli.options import connect
from ozgemm.reference.matrices import spread


def main() -> None:
    options, rng = (
        parser(__doc__, size=4096, columns=64, products=50).parse_args(),
        np.random.default_rng(0),
    )
    a = spread(rng, (options.size, options.size), 1)
    with connect(options) as oz:
        kept = []
        totals = {"resident": seconds(lambda: kept.append(oz.put(a))), "sent": 0.0}
        multiplying = dict.fromkeys(totals, 0.0)
        for _ in progress(range(options.products)):
            x = spread(rng, (options.size, options.columns), 1)
            for name, operand in (("resident", kept[0]), ("sent", a)):
                start = time.perf_counter()
                report = oz.dgemm(operand, x, return_report=True)[1]
                totals[name] += time.perf_counter() - start
                multiplying[name] += report.phase_seconds["multiply"]
    print_table(
        ["Matrix", "Seconds, whole calls", "Of which INT8 products", "Against sending"],
        [
            [name, total, multiplying[name], total / totals["sent"]]
            for name, total in totals.items()
        ],
    )


if __name__ == "__main__":
    main()

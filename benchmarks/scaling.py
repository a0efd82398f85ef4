"""Time for each multiply-add, and working memory, as n and k grow."""

import numpy as np

from measuring import parser, print_table, progress
from ozgemm.cli.options import connect
from ozgemm.reference.matrices import spread


def main() -> None:
    options, rng, rows = (
        parser(__doc__, size=8192, depth=1 << 20).parse_args(),
        np.random.default_rng(0),
        [],
    )
    shapes = [(options.size >> shift,) * 2 for shift in (3, 2, 1, 0)]
    shapes += [(128, options.depth >> shift) for shift in (6, 3, 0)]
    with connect(options) as oz:
        for n, k in progress(shapes):
            a, b = spread(rng, (n, k), 1), spread(rng, (k, n), 1)
            report = oz.dgemm(a, b, return_report=True)[1]
            each, working = 1e9 * report.compute_seconds / (n * n * k), report.working_bytes
            rows.append(
                [n, k, report.int8_products, each, working >> 20, working / (a.nbytes + b.nbytes)]
            )
    print_table(
        ["m = n", "k", "INT8 products", "ns a multiply-add", "Working MiB", "Against the operands"],
        rows,
    )


if __name__ == "__main__":
    main()

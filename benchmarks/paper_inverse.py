"""The paper's second experiment: A times its inverse, where almost everything cancels."""

import numpy as np

from measuring import MODES, figure, line_style, parser, print_table, progress, relative_errors
from ozgemm.cli.options import connect


def main() -> None:
    options = parser(__doc__, "inverse.png", size=1024).parse_args()
    (canvas, panel), rng = figure(1), np.random.default_rng(0)
    sizes = [max(options.size >> shift, 2) for shift in (3, 2, 1, 0)]
    errors: dict[str, list[float]] = {name: [] for name in MODES}
    with connect(options) as oz:
        for n in progress(sizes):
            a = rng.standard_normal((n, n))
            inverse = np.linalg.inv(a)
            true = oz.matmul_dd(a, inverse)
            for name, hints in MODES.items():
                errors[name].append(relative_errors(oz.dgemm(a, inverse, **hints), *true).mean())
    print_table(
        ["Mean relative error", *(f"n = {n}" for n in sizes)],
        [[name, *x] for name, x in errors.items()],
    )
    for name, values in errors.items():
        panel.plot(list(map(str, sizes)), values, **line_style(name))
    panel.set_yscale("symlog", linthresh=1e-18)
    panel.set(title="Mean relative error of A·A⁻¹", xlabel="n")
    canvas.legend(loc="outside right upper")
    canvas.savefig(options.plot)


if __name__ == "__main__":
    main()

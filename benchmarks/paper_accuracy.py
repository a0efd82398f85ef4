"""The paper's first experiment: relative error against double-double as exponents spread."""

import numpy as np

from measuring import MODES, figure, line_style, parser, print_table, progress, relative_errors
from ozgemm.cli.options import connect
from ozgemm.reference.matrices import spread

PHIS = (0.1, 1, 2, 4)


def main() -> None:
    options = parser(__doc__, "accuracy.png", size=1024).parse_args()
    (canvas, axes), rng = figure(2), np.random.default_rng(0)
    errors: dict[str, list[tuple[float, float]]] = {name: [] for name in MODES}
    with connect(options) as oz:
        for phi in progress(PHIS):
            a, b = (spread(rng, (options.size,) * 2, phi) for _ in range(2))
            true = oz.matmul_dd(a, b)
            for name, hints in MODES.items():
                found = relative_errors(oz.dgemm(a, b, **hints), *true)
                errors[name].append((found.mean(), found.max()))
    for which, (title, panel) in enumerate(zip(("Mean", "Largest"), axes, strict=True)):
        rows = [[name, *(pair[which] for pair in found)] for name, found in errors.items()]
        print_table([f"{title} error", *(f"phi = {phi}" for phi in PHIS)], rows)
        for name, *values in rows:
            panel.semilogy(list(map(str, PHIS)), values, **line_style(name))
        panel.set(title=f"{title} relative error, n = {options.size}", xlabel="φ")
    axes[0].legend()
    canvas.savefig(options.plot)


if __name__ == "__main__":
    main()

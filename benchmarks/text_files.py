"""Reading delimited text: its time against numpy.loadtxt, and its memory against the matrix's."""

import argparse
import tempfile
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np

from measuring import interleaved, print_table, ratio, seconds
from ozgemm.files.formats import read_matrix


def _row(name: str, path: Path, plain: Path, dtype: type, repeats: int) -> list[object]:
    ours = partial(read_matrix, path, 1 << 40)
    runs = {"ours": ours, "loadtxt": partial(np.loadtxt, plain, dtype, delimiter=",")}
    times = interleaved({key: partial(seconds, run) for key, run in runs.items()}, repeats)
    tracemalloc.start()
    size = ours().nbytes
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return [name, ratio(times["loadtxt"], times["ours"]), peak / size]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=2000)
    parser.add_argument("--repeats", type=int, default=3)
    options, rng, rows = parser.parse_args(), np.random.default_rng(0), []
    a = rng.standard_normal((options.size, options.size))
    cases = {
        "savetxt": (a, "%.18e", str),
        "four columns of short numbers": (a.reshape(-1, 4), "%.3f", str),
        "row names and decimal commas": (
            a,
            "%.17g",
            lambda x: "r;" + x.replace(",", ";").replace(".", ","),
        ),
        "complex, with i": (a.view(complex), "%.17g", lambda x: x.replace("j", "i")),
    }
    with tempfile.TemporaryDirectory() as folder:
        plain, path = Path(folder, "plain"), Path(folder, "changed")
        for name, (matrix, form, change) in cases.items():
            np.savetxt(plain, matrix, form, ",")
            with plain.open() as source, path.open("w") as target:
                target.writelines(map(change, source))
            rows.append(_row(name, path, plain, matrix.dtype.type, options.repeats))
    print_table(["Text", "Rate, against loadtxt on plain text", "Peak memory, in matrices"], rows)


if __name__ == "__main__":
    main()

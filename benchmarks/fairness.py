"""A product's time behind 16 calls of another client, against its time alone."""

import copy
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import numpy as np

from measuring import interleaved, parser, print_table, ratio, seconds
from ozgemm import OzClient, OzError
from ozgemm.cli.options import connect
from ozgemm.reference.matrices import spread

BACKLOG = 16


def _compare(oz: OzClient, size: int, others_size: int, repeats: int) -> str:
    a, others = (spread(np.random.default_rng(0), (n, n), 1) for n in (size, others_size))

    def keep_calling(greedy: OzClient) -> None:
        with suppress(OzError, ValueError):  # until it is closed
            while True:
                greedy.dgemm(others, others)

    def behind() -> float:
        with ThreadPoolExecutor(BACKLOG) as pool, copy.deepcopy(oz) as greedy:
            for _ in range(BACKLOG):
                pool.submit(keep_calling, greedy)
            time.sleep(2)
            return seconds(lambda: oz.dgemm(a, a))

    def alone() -> float:
        time.sleep(0.5)  # for the other's calls to be cancelled
        return seconds(lambda: oz.dgemm(a, a))

    times = interleaved({"alone": alone, "behind": behind}, repeats)
    return ratio(times["behind"], times["alone"])


def main() -> None:
    options = parser(__doc__, repeats=5).parse_args()
    with connect(options) as oz:
        cases = (512, 512), (1536, 1536), (512, 1536), (1536, 512), (1536, 3072)
        rows = [[*sizes, _compare(oz, *sizes, options.repeats)] for sizes in cases]
    print_table(["n", "The other's n", "Time against its time alone"], rows)


if __name__ == "__main__":
    main()

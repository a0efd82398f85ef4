"""Work on resident arrays: its time against NumPy's, the bytes that it moves, and its memory."""

import argparse
import sys
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import Any
from unittest import mock

import numpy as np
from scipy.sparse.linalg import cg

from measuring import interleaved, long_path, print_table, ratio, seconds, server_process, serving
from ozgemm import OzClient
from ozgemm.protocol.sizes import format_size
from ozgemm.reference.matrices import spread
from ozgemm.transport.exchange import Exchange

sys.path.append(str(Path(__file__).parents[1] / "examples"))
from quantum_circuit import brickwork, simulate


def _against_numpy(oz: OzClient, a: np.ndarray, qubits: int, repeats: int) -> None:
    rng, x, kept = np.random.default_rng(0), a[0], oz.put(a)
    state = spread(rng, (1, 2**qubits), 1, True).reshape((2,) * qubits)
    psi, order = oz.put(state), rng.permutation(qubits)
    pairs: dict[str, tuple[Callable[[], object], Callable[[], object]]] = {
        "matrix times vector": (lambda: oz.matmul(kept, x), lambda: a @ x),
        "its transpose times vector": (lambda: oz.matmul(kept.T, x), lambda: a.T @ x),
        "a sum of two matrices": (lambda: kept + kept, lambda: a + a),
    }
    for name, axes in (
        ("at random", order),
        ("two to the front", np.argsort(order > 1, stable=True)),
    ):
        pairs[f"{qubits} qubits permuted, {name}"] = (
            lambda axes=axes: psi.transpose(axes).reshape(-1),
            lambda axes=axes: state.transpose(axes).copy(),
        )
    rows = []
    for name, (ours, numpys) in pairs.items():
        # The best of several, since NumPy's threads spin for a while after its turn.
        runs = {
            k: lambda f=f: min(seconds(f) for _ in range(4))
            for k, f in (("oz", ours), ("np", numpys))
        }
        times = interleaved(runs, repeats)
        rows.append([name, 1e3 * median(times["oz"]), ratio(times["oz"], times["np"])])
    print_table(["Whole call", "ms", "Time, against NumPy's"], rows)


def _traffic(name: str, work: Callable[[], int]) -> list[Any]:
    """`work` returns its number of steps."""
    with mock.patch.object(Exchange, "finish", autospec=True, side_effect=Exchange.finish) as ended:
        steps: list[int] = []
        elapsed = seconds(lambda: steps.append(work()))
    calls = [call.args[0] for call in ended.call_args_list]
    up, down = sum(x.input_bytes for x in calls), sum(x.output_bytes for x in calls)
    return [
        name,
        steps[0],
        1e3 * elapsed / steps[0],
        *(format_size(x // steps[0]) for x in (up, down)),
    ]


def _over_a_link(oz: OzClient, a: np.ndarray, qubits: int) -> None:
    kept = oz.put(a)
    definite, steps = kept + kept.T + np.diag(np.full(len(a), 10 * len(a) ** 0.5 * a.std())), []
    kept.release()
    gates = brickwork(np.random.default_rng(0), qubits, 7, 2)

    def solve() -> int:
        assert cg(definite, a[0], rtol=1e-12, callback=steps.append)[1] == 0
        return len(steps)

    def circuit() -> int:
        simulate(oz, gates, qubits)[0][(0,) * qubits].get()
        return len(gates)

    rows = [
        _traffic("conjugate gradients", solve),
        _traffic(f"a circuit of {qubits} qubits", circuit),
    ]
    print_table(["At 1 ms", "Steps", "ms a step", "Up, a step", "Down, a step"], rows)


def _memory(oz: OzClient, steps: int) -> None:
    a, x, sizes = oz.put(2 * np.eye(256)), oz.put(np.ones(256)), []
    for _ in range(5):
        for _ in range(steps // 5):
            x = a @ x / 2
        sizes.append(server_process(oz).memory_info().rss >> 20)
    print(f"{steps} steps of x = a @ x / 2: the server's RSS by fifth was {sizes} MiB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in {"size": 8192, "qubits": 22, "steps": 10_000, "repeats": 5}.items():
        parser.add_argument(f"--{name}", type=int, default=default, help=f"default: {default}")
    options = parser.parse_args()
    a = spread(np.random.default_rng(0), (options.size, options.size), 1)
    with OzClient.local(device="cpu") as oz:
        _against_numpy(oz, a, options.qubits, options.repeats)
    with serving() as (tcp, _), long_path(tcp, 1) as address, OzClient(address) as oz:
        _over_a_link(oz, a, options.qubits)
    with OzClient.local(device="cpu") as oz:
        _memory(oz, options.steps)


if __name__ == "__main__":
    main()

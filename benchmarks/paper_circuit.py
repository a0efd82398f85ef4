"""The paper's fourth experiment: the circuit of examples/quantum_circuit.py, in each mode."""

import sys
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from measuring import figure, parser, print_table, progress
from ozgemm import OzClient
from ozgemm.cli.options import connect

sys.path.append(str(Path(__file__).parents[1] / "examples"))
from quantum_circuit import Gate, brickwork, simulate

MODES: dict[str, dict[str, Any]] = {
    "native": {"accuracy": "native"},
    "AUTO, T = 0": {"splits": "auto"},
    "AUTO, T = 1": {"splits": "auto", "max_mantissa_loss": 1},
    "default": {},
}


def in_double_double(oz: OzClient, gates: list[Gate], qubits: int) -> tuple[np.ndarray, np.ndarray]:
    """(high + low) U is one product, of [high low] and U above U."""
    high, low = np.eye(1, 2**qubits, dtype=complex), np.zeros(2**qubits, complex)
    for gate in progress(gates, "double-double"):
        before, size = 2**gate.qubits.start, len(gate.unitary)
        rows = [x.reshape(before, size, -1).mT.reshape(-1, size) for x in (high, low)]
        product = oz.matmul_dd(np.hstack(rows), np.vstack([gate.unitary.T] * 2))
        high, low = (x.reshape(before, -1, size).mT.ravel() for x in product)
    return high, low


def main() -> None:
    options = parser(__doc__, "circuit.png", qubits=18, width=8, layers=8).parse_args()
    canvas, (times, errors) = figure(2)
    gates, rows = (
        brickwork(np.random.default_rng(0), options.qubits, options.width, options.layers),
        [],
    )
    with connect(options) as oz:
        high, low = in_double_double(oz, gates, options.qubits)
        for name in progress(MODES):
            state, reports = simulate(oz, gates, options.qubits, **MODES[name])
            error, splits = (
                abs((state.get().ravel() - high) - low),
                Counter(r.splits for r in reports if r.splits),
            )
            chosen = ", ".join(f"{s} ({count})" for s, count in sorted(splits.items()))
            seconds = sum(report.compute_seconds for report in reports)
            rows.append([name, seconds, error[0] / abs(high[0]), np.linalg.norm(error), chosen])
    print_table(
        ["Mode", "Seconds", "Error of amplitude 0", "Error of the state", "Splits (gates)"], rows
    )
    names, seconds, amplitude, whole, _ = zip(*rows, strict=True)
    times.bar(names, seconds)
    times.set(title=f"Seconds: {len(gates)} gates of {options.width} qubits, N = {options.qubits}")
    for offset, values, label in (
        (-0.2, amplitude, "amplitude of |0…0>"),
        (0.2, whole, "whole state"),
    ):
        errors.bar(np.arange(len(names)) + offset, values, 0.4, label=label)
    errors.set(
        title="Relative error against double-double", xticks=range(len(names)), xticklabels=names
    )
    errors.legend()
    canvas.savefig(options.plot)


if __name__ == "__main__":
    main()

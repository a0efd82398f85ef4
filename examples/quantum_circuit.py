"""Simulates a brickwork circuit of random unitary gates, each gate one ZGEMM.

The state is a resident tensor with an axis for each qubit. Only the gates go up, and only the
answer comes down.

    python examples/quantum_circuit.py [--qubits 22] [ADDRESS]
"""

import argparse
from dataclasses import dataclass
from typing import Any

import numpy as np

from ozgemm import OzClient, Report, Resident


@dataclass(frozen=True)
class Gate:
    qubits: range
    unitary: np.ndarray


def random_unitary(rng: np.random.Generator, size: int) -> np.ndarray:
    q, r = np.linalg.qr(rng.standard_normal((size, size)) + 1j * rng.standard_normal((size, size)))
    return q * (r.diagonal() / abs(r.diagonal()))  # the phases that make it uniformly distributed


def brickwork(rng: np.random.Generator, qubits: int, width: int, layers: int) -> list[Gate]:
    """Gates side by side, every other layer shifted by half a gate."""
    return [
        Gate(range(first, first + width), random_unitary(rng, 2**width))
        for layer in range(layers)
        for first in range(layer % 2 * (width // 2), qubits - width + 1, width)
    ]


def ground_state(oz: OzClient, qubits: int) -> Resident:
    state = oz.put(1 + 0j)
    for _ in range(qubits):
        state = state[..., None] * [1, 0]
    return state


def simulate(
    oz: OzClient, gates: list[Gate], qubits: int, **hints: Any
) -> tuple[Resident, list[Report]]:
    state, reports = ground_state(oz, qubits), []
    for gate in gates:
        outputs = range(qubits - len(gate.qubits), qubits)
        tensor = gate.unitary.T.reshape((2,) * 2 * len(gate.qubits))
        axes = gate.qubits, range(len(gate.qubits))
        state, report = oz.tensordot(state, tensor, axes, keep=True, return_report=True, **hints)
        state = np.moveaxis(state, outputs, gate.qubits)  # a view
        reports.append(report)
    return state, reports


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("address", nargs="?", help="default: a private server")
    parser.add_argument("--qubits", type=int, default=14, choices=range(7, 31), metavar="N")
    options = parser.parse_args()
    gates = brickwork(np.random.default_rng(0), options.qubits, width=7, layers=4)
    with OzClient(options.address) if options.address else OzClient.local() as oz:
        state, _ = simulate(oz, gates, options.qubits)
        amplitude = state[(0,) * options.qubits].get()
        norm = oz.tensordot(state.conj(), state, options.qubits).real ** 0.5
    print(f"{len(gates)} gates on {options.qubits} qubits: <0...0|state> = {amplitude:.15f}")
    print(f"norm less 1: {norm - 1:.1e}")


if __name__ == "__main__":
    main()

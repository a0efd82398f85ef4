"""Simulates a brickwork circuit of random unitary gates, each gate one ZGEMM.

With its qubits last, a d-qubit gate on an N-qubit state is a (2^(N-d), 2^d) by (2^d, 2^d) product.

    python examples/quantum_circuit.py [ADDRESS]
"""

import sys
from dataclasses import dataclass
from typing import Any

import numpy as np

from ozgemm import OzClient, Report


@dataclass(frozen=True)
class Gate:
    first_qubit: int
    unitary: np.ndarray

    def gather(self, state: np.ndarray) -> np.ndarray:
        """The state as a matrix, with the gate's qubits along its rows."""
        size = len(self.unitary)
        return state.reshape(2**self.first_qubit, size, -1).swapaxes(1, 2).reshape(-1, size)

    def scatter(self, matrix: np.ndarray) -> np.ndarray:
        return matrix.reshape(2**self.first_qubit, -1, len(self.unitary)).swapaxes(1, 2).ravel()


def random_unitary(rng: np.random.Generator, size: int) -> np.ndarray:
    q, r = np.linalg.qr(rng.standard_normal((size, size)) + 1j * rng.standard_normal((size, size)))
    return q * (r.diagonal() / abs(r.diagonal()))  # the phases that make it uniformly distributed


def brickwork(rng: np.random.Generator, qubits: int, width: int, layers: int) -> list[Gate]:
    """Gates side by side, every other layer shifted by half a gate."""
    return [
        Gate(first, random_unitary(rng, 2**width))
        for layer in range(layers)
        for first in range(layer % 2 * (width // 2), qubits - width + 1, width)
    ]


def ground_state(qubits: int) -> np.ndarray:
    state = np.zeros(2**qubits, complex)
    state[0] = 1
    return state


def simulate(
    oz: OzClient, gates: list[Gate], qubits: int, **hints: Any
) -> tuple[np.ndarray, list[Report]]:
    """The state is rearranged between gates, so it comes back each time."""
    state, reports = ground_state(qubits), []
    for gate in gates:
        matrix, report = oz.zgemm(
            gate.gather(state), gate.unitary, trans_b="T", return_report=True, **hints
        )
        state = gate.scatter(matrix)
        reports.append(report)
    return state, reports


def simulate_in_place(oz: OzClient, layer: tuple[np.ndarray, np.ndarray], steps: int) -> np.ndarray:
    """Repeats one layer of two gates, each on half of the qubits, with nothing on the wire.

    As a matrix S, the state goes to U S V^T, which needs no rearranging. So the gates go up once,
    and the state stays on the server until the end.
    """
    with oz.put(layer[0]) as u, oz.put(layer[1]) as v:
        state = oz.put(np.outer(*(np.eye(len(gate), dtype=complex)[0] for gate in layer)))
        for _ in range(steps):
            state = oz.zgemm(oz.zgemm(u, state, keep=True), v, trans_b="T", keep=True)
        return state.get().ravel()


def main() -> None:
    qubits, width, steps = 14, 7, 4
    gates = brickwork(np.random.default_rng(0), qubits, width, layers=6)
    with OzClient(sys.argv[1]) if sys.argv[1:] else OzClient.local() as oz:
        state, _ = simulate(oz, gates, qubits)
        print(f"{len(gates)} gates on {qubits} qubits: <0...0|state> = {state[0]:.15f}")
        print(f"norm less 1: {np.linalg.norm(state) - 1:.1e}")
        sent, _ = simulate(oz, gates[:2] * steps, qubits)
        kept = simulate_in_place(oz, (gates[0].unitary, gates[1].unitary), steps)
        print(f"resident and sent states differ by: {abs(kept - sent).max():.1e}")


if __name__ == "__main__":
    main()

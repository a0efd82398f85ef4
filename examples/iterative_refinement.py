"""Solves an ill-conditioned system to full precision, with residuals from `matmul_dd`.

Refinement can only be as good as its residual b - A x, in which nearly everything cancels.

    python examples/iterative_refinement.py [ADDRESS]
"""

import sys

import numpy as np

from ozgemm import OzClient

SIZE, CONDITION, STEPS = 300, 1e12, 6


def system(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A, x and b, on a grid coarse enough that A x = b exactly."""
    u, v = (np.linalg.qr(rng.standard_normal((SIZE, SIZE)))[0] for _ in range(2))
    a = np.round(u * np.geomspace(1, 1 / CONDITION, SIZE) @ v * 2.0**46) / 2.0**46
    x = rng.choice([-1.0, 1.0], (SIZE, 8))
    return a, x, a @ x


def main() -> None:
    a, true, b = system(np.random.default_rng(0))
    print(f"condition number {np.linalg.cond(a):.0e}; largest error of x at each step:")
    print("step  float64 residual  double-double residual")
    plain = refined = np.linalg.solve(a, b)
    with OzClient(sys.argv[1]) if sys.argv[1:] else OzClient.local() as oz, oz.put(a) as resident:
        for step in range(STEPS + 1):
            print(f"{step:4}  {abs(plain - true).max():16.1e}  {abs(refined - true).max():22.1e}")
            plain = plain + np.linalg.solve(a, b - a @ plain)
            high, low = oz.matmul_dd(resident, refined)
            refined = refined + np.linalg.solve(a, (b - high) - low)


if __name__ == "__main__":
    main()

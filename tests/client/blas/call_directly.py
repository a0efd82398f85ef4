"""Run under `ozgemm run` by test_run.py: GEMMT and batches, and TRMM beside an Inf."""

import ctypes
import itertools

import numpy as np

blas, rng = ctypes.CDLL(None), np.random.default_rng(0)


def at(*values, dtype=np.int32):
    return np.array(values, dtype).ctypes


for dtype, is_cblas in itertools.product((float, complex), (False, True)):
    letter, one = "z" if dtype is complex else "d", 1 + 1j if dtype is complex else 1
    a, b, c = (rng.integers(-9, 9, (5, 4, 4)) * dtype(one) for _ in range(3))
    view = np.asarray if is_cblas else np.matrix_transpose  # row-major, or Fortran's order

    def call(name, *arguments, letter=letter, is_cblas=is_cblas):
        if is_cblas:
            return getattr(blas, f"cblas_{letter}{name}")(101, *arguments)
        return getattr(blas, f"{letter}{name}_")(*arguments)

    def option(text, is_cblas=is_cblas):
        codes = {"N": 111, "C": 113, "U": 121, "L": 122, "left": 141, "non-unit": 131}
        return codes[text] if is_cblas else text.upper().encode()

    number = int if is_cblas else at
    two, three = (
        ctypes.c_double(x) if is_cblas and dtype is float else at(x, dtype=dtype) for x in (2, 3)
    )
    four, plain = number(4), option("N")
    expected = 2 * view(a) @ view(b).conj().mT + 3 * view(c)

    for name, triangle in (("gemmt", "U"), ("gemmtr", "L")):
        mask, out = (
            np.tri(4, dtype=bool).T if triangle == "U" else np.tri(4, dtype=bool),
            c[0].copy(),
        )
        view(out)[~mask] = np.nan
        call(
            name,
            option(triangle),
            plain,
            option("C"),
            four,
            four,
            two,
            a.ctypes,
            four,
            b.ctypes,
            four,
            three,
            out.ctypes,
            four,
        )
        assert np.array_equal(view(out), np.where(mask, expected[0], np.nan), equal_nan=True)

    out, step = c.copy(), number(32)
    operands = a.ctypes, four, step, b.ctypes, four, step, three, out.ctypes, four, step
    call("gemm_batch_strided", plain, option("C"), four, four, four, two, *operands, number(3))
    assert np.array_equal(view(out)[::2], expected[::2])
    assert np.array_equal(out[1::2], c[1::2])

    out, fours = c.copy(), at(4, 4)
    each_a, each_b, each_c = (
        at(*(x.ctypes.data for x in stack), dtype=np.uintp) for stack in (a, b, out)
    )
    options = (at(111, 111), at(113, 111)) if is_cblas else (b"NN", b"CN")
    alphas, betas = at(2, 1, dtype=dtype), at(3, 0, dtype=dtype)
    operands = each_a, fours, each_b, fours, betas, each_c, fours
    call("gemm_batch", *options, fours, fours, fours, alphas, *operands, number(2), at(3, 2))
    assert np.array_equal(view(out), [*expected[:3], *(view(a) @ view(b))[3:]])

    out = np.ones((4, 4), dtype)
    view(out)[1, 0] = np.nan
    call(
        "trmm",
        option("left"),
        option("U"),
        plain,
        option("non-unit"),
        four,
        four,
        two,
        a.ctypes,
        four,
        out.ctypes,
        four,
    )
    assert np.argwhere(np.isnan(view(out))).tolist() == [[0, 0], [1, 0]]
    assert np.array_equal(view(out)[2:, 0], 2 * np.triu(view(a)[0]).sum(axis=1)[2:])

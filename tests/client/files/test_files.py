import gzip
import io

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from harness.devices import same_bits
from harness.operands import operands
from ozgemm.files.formats import read_matrix
from ozgemm.files.output import writing_matrix

BANNER = "%%MatrixMarket matrix "
TEXT = f"{BANNER}coordinate real general\n% by Müller\n2 3 3\n1 1 1.5e+03\n2 1 -2\n2 3 .25\n"
MATRIX = np.array([[1500, 0, 0], [-2, 0, 0.25]])


@pytest.mark.parametrize(
    "content",
    [
        *(
            TEXT.encode(name)
            for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
        ),
        *(TEXT.replace("\n", ending) for ending in ("\r\n", "\r", "  \n\n", "\t% note\n ")),
        *(TEXT.replace("e+03", exponent) for exponent in ("D+03", "d3", "Q3", "+003")),
        gzip.compress(TEXT.encode("utf-16")),
        TEXT.upper(),
        TEXT.lower().rstrip(),
        "\n" + TEXT.replace(" ", "\t") + "\x1a",
        TEXT.replace("2 3 3", "2 3 4").replace("2 1 -2", "2 1 -3\n2 1 1"),
    ],
    ids=lambda _: "",
)
def test_files_as_people_save_them(read, content):
    assert np.array_equal(read(content), MATRIX)


@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric", "hermitian"])
@pytest.mark.parametrize("kind", [int, float, complex])
def test_every_kind_that_scipy_writes(read, rng, dense, symmetry, kind):
    a = (
        rng.integers(-3, 3, (5, 5)) + (1j * rng.integers(-3, 3, (5, 5)) if kind is complex else 0)
    ).astype(kind)
    a = (
        a
        + {"general": 0, "symmetric": a.T, "skew-symmetric": -a.T, "hermitian": a.conj().T}[
            symmetry
        ]
    )
    file = io.BytesIO()
    scipy.io.mmwrite(file, a if dense else scipy.sparse.coo_array(a), symmetry=symmetry)
    assert np.array_equal(read(file.getvalue()), a)


def test_a_pattern_is_ones(read):
    assert read(f"{BANNER}coordinate pattern symmetric\n2 2 2\n2 1\n2 2\n").tolist() == [
        [0, 1],
        [1, 1],
    ]


def _npy(array, **options):
    np.save(file := io.BytesIO(), array, **options)
    return file.getvalue()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "no numbers"),
        (TEXT.replace("general", "upper"), "line 1: the banner has 'upper'"),
        (TEXT.replace("2 3 3", "2 3"), "line 3: expected the numbers of rows, columns and entries"),
        (TEXT.replace("2 3 3", "900000 900000 3"), "line 3: 900000 by 900000 is too large"),
        (TEXT.replace("-2", "2,5"), "line 5: '2,5' is not a number; use a point"),
        (TEXT.replace("-2", "1_0"), "line 5: '1_0' is not a number"),
        (TEXT.replace("-2", "1-2"), "line 5: '1-2' is not a number"),
        (TEXT.replace("-2", "1e999"), "line 5: '1e999' is too large"),
        (TEXT.replace("-2", "-2 7"), "line 5: expected 3 number"),
        (TEXT.replace("2 1 -2", "0 1 -2"), "line 5: the row and column must be"),
        (TEXT.replace("2 1 -2", "1.5 1 -2"), "line 5: the row and column must be"),
        (TEXT + "1 2 3\n", "line 7: more entries than the 3"),
        (TEXT.replace("2 1 -2\n", ""), "line 5: the file ends after 2 of its 3"),
        (TEXT.replace("general", "symmetric"), "line 3: a symmetric matrix must be square"),
        (f"{BANNER}coordinate real symmetric\n2 2 2\n1 2 1\n2 1 1\n", "line 3: .* not both"),
        (f"{BANNER}coordinate real skew-symmetric\n2 2 1\n1 1 1\n", "line 3: this diagonal"),
        (f"{BANNER}array integer general\n1 1\n9007199254740993\n", r"line 3: .*past 2\^53"),
        (gzip.compress(TEXT.encode())[:-12], "damaged or truncated"),
        (_npy(np.array([{}]), allow_pickle=True), "pickled"),
        (_npy(np.eye(9))[:-8], "truncated"),
        (_npy(np.eye(9))[:20], "not a whole .npy"),
    ],
    ids=lambda x: x[:40] if isinstance(x, str) and "\n" not in x else "",
)
def test_a_bad_file_names_the_line_and_the_cause(read, content, cause):
    with pytest.raises(ValueError, match=f"m: .*{cause}"):
        read(content)


@pytest.mark.parametrize("name", ["c.npy", "c.mtx", "C.MTX.GZ", "c.csv", "c.mat"])
@pytest.mark.parametrize("is_complex", [False, True])
def test_output_reads_back_to_the_same_bits(tmp_path, rng, name, is_complex):
    a = operands(rng, "any exponent", 300, 1, 230, is_complex)[0]
    a[0, :5] = -0.0, np.inf, -np.inf, np.nan, 5e-324
    if is_complex:
        a[1, :3].imag = -0.0, -np.inf, np.nan
    with writing_matrix(tmp_path / name, a.shape, a.dtype) as out:
        out[...] = a
    assert same_bits(read_matrix(tmp_path / name, 1 << 30), a)


@pytest.mark.parametrize("name", ["c.npy", "c.mtx"])
def test_a_failure_leaves_the_old_output_whole(tmp_path, name):
    (tmp_path / name).write_text("old")
    with pytest.raises(KeyboardInterrupt), writing_matrix(tmp_path / name, (2, 2), np.dtype(float)):
        raise KeyboardInterrupt
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]

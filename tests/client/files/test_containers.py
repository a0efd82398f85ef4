"""Binary formats, compression and archives, and a fuzz test of every parser."""

import bz2
import gzip
import io
import lzma
import pickle
import sys
import tarfile
import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse

from ozgemm.files.reading import MatrixFileError

A = np.array([[1.5, 0, 3], [0, -5, 6]])
Z = A * (1 - 2j)
MTX = b"%%MatrixMarket matrix coordinate real general\n2 3 4\n1 1 1.5\n1 3 3\n2 2 -5\n2 3 6\n"


def written(write, *arguments, **options):
    write(file := io.BytesIO(), *arguments, **options)
    return file.getvalue()


def zipped(members):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return file.getvalue()


def tarred(members):
    with tarfile.open(fileobj=(file := io.BytesIO()), mode="w") as archive:
        for name, data in members.items():
            (member := tarfile.TarInfo(name)).size = len(data)
            archive.addfile(member, io.BytesIO(data))
    return file.getvalue()


def hdf5(file, **datasets):
    with h5py.File(file, "w") as root:
        for name, data in datasets.items():
            root.create_dataset(f"runs/{name}", data=data, compression="gzip")
        root["title"] = "text"


def matlab_73(file):
    """By MathWorks' layout: transposed, with a compound for complex, and sparse as a group."""
    with h5py.File(file, "w", userblock_size=512) as root:
        parts = np.ascontiguousarray(Z.T).view([("real", "f8"), ("imag", "f8")])
        for name, data, kind in (
            ("A", A.T, "double"),
            ("Z", parts, "double"),
            ("t", [[104], [105]], "char"),
        ):
            root.create_dataset(name, data=data).attrs["MATLAB_class"] = np.bytes_(kind)
        group, sparse = root.create_group("S"), scipy.sparse.csc_array(A)
        group.attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_sparse=np.uint64(2))
        group.update(
            data=sparse.data, ir=sparse.indices.astype("u8"), jc=sparse.indptr.astype("u8")
        )
    file.seek(0)
    file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


NPY, NPZ = written(np.save, A), written(np.savez_compressed, A=A, Z=Z)
MAT = written(scipy.io.savemat, {"A": A, "Z": Z, "S": scipy.sparse.csc_array(A), "t": "hi"})
PROBLEM = {"Problem": {"title": "x", "id": 7, "A": scipy.sparse.csc_array(A)}}
FILES = {
    "one.npz": written(np.savez, A),
    "m.npz:Z": NPZ,
    **{
        f"{x}.npz": written(scipy.sparse.save_npz, scipy.sparse.coo_array(A).asformat(x))
        for x in ("csr", "coo", "dia")
    },
    **{f"m.mat:{x}": MAT for x in "AZS"},
    "v4.mat": written(scipy.io.savemat, {"A": A}, format="4"),
    "collection.mat": written(scipy.io.savemat, PROBLEM, do_compression=True),
    **{f"v73.mat:{x}": written(matlab_73) for x in "AZS"},
    "one.h5": written(hdf5, A=A),
    "m.h5:/runs/Z": written(hdf5, A=A, Z=Z),
    "m.mtx.bz2": bz2.compress(MTX),
    "m.npy.xz": lzma.compress(NPY),
    "m.mat.gz:A": gzip.compress(MAT),
    "m.zip": zipped(
        {"data/m.csv": b"x,y,z\n1.5,0,3\n0,-5,6", "README.txt": b"", "__MACOSX/._m.csv": b""}
    ),
    "two.zip:b.npy": zipped({"a.mtx": MTX, "d/b.npy": NPY}),
    "nested.zip:Z": zipped({"m.mat": MAT}),
    "m.tar.gz": gzip.compress(tarred({"m/m_b.mtx": b"", "m/m.mtx": MTX})),
    "m.tar": tarred({"./m.mtx.gz": gzip.compress(MTX)}),
    "m.csv": b'"",a,b,c\n"p",1.5,0,3\n"q",0,-5,6e0\n',
    "Z.txt": b"(1.5-3j) 0 3-6i\n0 (-5,10) 6-12j\n",
    "m.mtx": MTX,
}


@pytest.mark.parametrize("name", FILES)
def test_each_format(read, name):
    assert np.array_equal(read(FILES[name], name), Z if "Z" in name else A)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("m", NPZ, "several matrices; give FILE:NAME, with one of 'A', 'Z'$"),
        ("m:B", MAT, "nothing named 'B'.* 'A', 'Z', 'S'$"),
        ("m", written(matlab_73), "several.* 'A', 'S', 'Z'$"),
        ("m", tarred({"a.mtx": MTX, "b.mtx": MTX}), "several.* 'a.mtx', 'b.mtx'$"),
        ("m:A", NPY, "one matrix, with no name"),
        ("m", zipped({}), "no matrix"),
        ("m", written(np.savez, np.array([{}])), "pickled"),
        ("m", b"title\n 3 1 1 1\nrua   2 3 4 0\n(4I3) (4I3) (3E20.12)\n", "Rutherford-Boeing"),
        ("m", zipped({"xl/workbook.xml": b""}), "an Excel workbook"),
        ("m", pickle.dumps(A), "a Python pickle"),
        ("m", gzip.compress(b"X\n\0\0\0\3"), "an R data file"),
        ("m", A.tobytes(), "binary, of an unknown format"),
        (
            "m",
            gzip.compress(gzip.compress(gzip.compress(gzip.compress(gzip.compress(MTX))))),
            "archives within",
        ),
        ("m", bz2.compress(b"1.5 2\n" + b" " * (1 << 23)) * 1000, "runs on and on"),
        ("m", bz2.compress(b"1.5 2\n" * (1 << 17)) * 1000, "too large"),
        ("m", lzma.compress(written(np.save, np.zeros((400, 400)))), "400 by 400 is too large"),
        (
            "m",
            written(scipy.sparse.save_npz, scipy.sparse.eye_array(999)),
            "999 by 999 is too large",
        ),
        ("m", written(hdf5, A=np.zeros((400, 400))), "too large"),
        ("m", gzip.compress(tarred({"big": bytes(10 << 20)})), "expands to more than"),
    ],
    ids=lambda x: x[:30] if isinstance(x, str) else "",
)
def test_a_refusal_names_the_cause(read, name, content, cause):
    with pytest.raises(MatrixFileError, match=cause):
        read(content, name, most_bytes=1 << 20)


def test_scipys_harwell_boeing_file_is_named(read):
    with pytest.raises(MatrixFileError, match="Harwell-Boeing"):
        read(lambda path: scipy.io.hb_write(path, scipy.sparse.csc_array(A)))


def test_a_missing_library_names_the_extra(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "scipy.sparse", None)
    with pytest.raises(MatrixFileError, match=r"needs scipy.*\[files\]"):
        read(FILES["csr.npz"])


@pytest.mark.parametrize("name", FILES)
def test_a_damaged_file_gives_an_array_or_a_message(read, rng, name):
    is_text = name.endswith(("csv", "txt", "mtx"))
    for _ in range(1000 if is_text else 40):
        data = bytearray(FILES[name])
        for at in rng.integers(len(data), size=rng.integers(1, 4)):
            new = (
                rng.choice(list(b'01,;. \t\n"#()-+eij'))
                if is_text
                else rng.choice([0, 255, rng.integers(256)])
            )
            data[at : at + (rng.integers(3) if is_text else 1)] = bytes([new])
        try:
            outcome = read(
                bytes(data[: rng.choice([len(data)] * 4 + [len(data) // 2])]), name, 1 << 20
            )
        except MatrixFileError as error:
            outcome = str(error)
        # Our own parsers know each fault, and so never come to the last resort.
        assert isinstance(outcome, np.ndarray) or not (is_text and "is damaged" in outcome), data

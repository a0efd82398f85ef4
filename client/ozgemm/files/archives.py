"""Finds the one matrix in a zip or a tar archive. Nothing is unpacked to disk."""

import re
import tarfile
import zipfile
from dataclasses import replace
from pathlib import PurePosixPath
from typing import IO, BinaryIO

from ozgemm.files.reading import MatrixFileError, Reading
from ozgemm.protocol.sizes import format_size

_MOST_MEMBERS, _MOST_HEADER_BYTES = 10_000, 1 << 20
_NOT_DATA = re.compile(
    r"(^|/)(__MACOSX/|\.[^/.]|readme|licen[cs]e|copying|thumbs\.db)|\.(md|pdf|html|png)$", re.I
)


def _choose(members: list[str], reading: Reading) -> tuple[str, Reading]:
    """And what is left to choose inside that member."""
    names = {
        x.removesuffix(".npy"): x for x in members if not _NOT_DATA.search(x) or x == reading.name
    }
    if reading.name is not None:
        matches = [x for x in members if reading.name in (x, x.removesuffix(".npy"))]
        matches = matches or [
            x for x in members if reading.name in (PurePosixPath(x).name, PurePosixPath(x).stem)
        ]
        if len(matches) == 1:
            return matches[0], replace(reading, name=None)
        if len(names) == 1 and not (only := next(iter(names.values()))).endswith(".npy"):
            return only, reading
    elif len(names) > 1:
        # The SuiteSparse collection puts NAME/NAME_b.mtx and the like beside NAME/NAME.mtx.
        for path in map(PurePosixPath, names.values()):
            others = (PurePosixPath(x) for x in names.values() if PurePosixPath(x) != path)
            if path.name == f"{path.parent.name}.mtx" and all(
                x.name.startswith(f"{path.stem}_") for x in others
            ):
                reading.note(
                    f"took {path.name!r}, and not the {len(names) - 1} file(s) that go with it"
                )
                return next(x for x in members if PurePosixPath(x) == path), reading
    return names[reading.choose(names)], reading


def open_in_zip(archive: zipfile.ZipFile, reading: Reading) -> tuple[IO[bytes], str, Reading]:
    name, reading = _choose([x.filename for x in archive.infolist() if not x.is_dir()], reading)
    if archive.getinfo(name).flag_bits & 1:
        raise MatrixFileError("it is encrypted; unpack it first")
    return archive.open(name), name, reading


class _Member(tarfile.TarInfo):
    @classmethod
    def frombuf(cls, *arguments: object, **options: object) -> "_Member":
        member = super().frombuf(*arguments, **options)  # type: ignore[arg-type]
        if not member.isreg() and member.size > _MOST_HEADER_BYTES:  # which would be read whole
            raise MatrixFileError("one of its headers is too large")
        return member


def open_in_tar(file: BinaryIO, reading: Reading) -> tuple[IO[bytes], str, Reading]:
    archive = tarfile.TarFile(fileobj=file, tarinfo=_Member)
    members, most = {}, 8 * reading.most_bytes + (1 << 20)  # text is longer than its numbers
    for count, member in enumerate(archive):  # which has to expand all that it passes
        if member.offset_data + member.size > most or count >= _MOST_MEMBERS:
            raise MatrixFileError(
                f"it expands to more than {format_size(most)}, or {_MOST_MEMBERS} files; unpack "
                "the one that you need"
            )
        if member.isreg():
            members[member.name] = member
    name, reading = _choose(list(members), reading)
    opened = archive.extractfile(members[name])
    assert opened
    return opened, name, reading

"""Prints the public surface of whichever ozgemm is imported, a fact a line: `surface.py`."""

import contextlib
import dataclasses
import inspect
import io
import re
import typing

import ozgemm
import ozgemm.dask
from ozgemm.cli.main import main
from ozgemm.v1 import gemm_pb2


def parameters(name, function):
    yield f"{name} is a coroutine function: {inspect.iscoroutinefunction(function)}"
    for position, p in enumerate(inspect.signature(function).parameters.values()):
        if p.kind == p.VAR_KEYWORD and not isinstance(p.annotation, str):
            for options in typing.get_args(p.annotation):
                yield from (f"{name} takes {key}" for key in options.__optional_keys__)
        elif p.kind != p.VAR_KEYWORD:
            yield f"{name} takes {p.name}"
            if p.kind != p.KEYWORD_ONLY:
                yield f"{name} takes {p.name} at {position}"
            if p.default is not p.empty:
                yield f"{name} defaults {p.name} to {p.default!r}"


def classes():
    for name in ozgemm.__all__:
        kind = getattr(ozgemm, name)
        if issubclass(kind, Exception):
            yield from (f"{name} is a {base.__name__}" for base in kind.__mro__)
        elif dataclasses.is_dataclass(kind):
            yield from (f"{name} has {field.name}" for field in dataclasses.fields(kind))
        else:
            if "Client" in name:
                yield from parameters(name, kind)
            for member, value in inspect.getmembers(kind):
                if not member.startswith("_") or re.fullmatch("__a?(enter|exit)__", member):
                    yield f"{name} has {member}"
                if not member.startswith("_") and callable(value):
                    yield from parameters(f"{name}.{member}", value)


def flags():
    for command in ("", "serve", "demo", "info", "selftest", "bench", "multiply", "run"):
        with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
            main([*command.split(), "--help"])
        listed = re.findall(r"(?:^  |, )(--?[a-z-]+)", text.getvalue(), re.M)
        yield from (f"ozgemm {command} takes {flag}" for flag in listed)


def messages():
    for message in gemm_pb2.DESCRIPTOR.message_types_by_name.values():
        for field in message.fields:
            yield f"{field.full_name} is field {field.number}, of type {field.type}"
    for enumeration in gemm_pb2.DESCRIPTOR.enum_types_by_name.values():
        yield from (f"{value.name} is {value.number}" for value in enumeration.values)


print(*classes(), *parameters("dask.matmul", ozgemm.dask.matmul), *flags(), *messages(), sep="\n")

"""An operation's operands: uploaded or resident, and as they lie or copied into a better order."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ozgemm.protocol.views import View
from ozgemm.protocol.wire import LARGEST_DIMENSION, Array
from ozgemm_server.devices.formulas import Formula
from ozgemm_server.devices.interface import Operand
from ozgemm_server.devices.records import Function
from ozgemm_server.scheduling.buffers import Layout
from ozgemm_server.service.headers import BadRequestError, Source
from ozgemm_server.service.operations.interface import Borrow


def _lies_as_matrices(view: View) -> bool:
    """As the engine and cuBLAS need: evenly spaced, each with adjacent elements along one axis."""
    if view.is_packed():
        return True
    *_, rows, columns = view.shape
    if min(view.strides) < 0 or not (stack := view.reshaped((-1, rows, columns))):
        return False
    (near, length), (far, _) = sorted(zip(stack.strides[1:], (rows, columns), strict=True))
    if min(rows, columns) == 1:
        return max(rows, columns) == 1 or view.parts == stack.strides[1 if rows > 1 else 2]
    return near == view.parts and length * near <= far <= LARGEST_DIMENSION


class Input:
    def __init__(self, source: Source, name: str, borrow: Borrow) -> None:
        self._source, self._stored = source, borrow(source.handle) if source.handle else None
        self._view = source.view and source.view.reshaped(source.stored_shape)
        self.copy: Layout | None = None
        self._copy_conjugates = False
        if source.view and not self._view:
            self.copy = Layout(source.stored_shape, source.dtype)
        if not self._stored:
            return
        array = self._stored.array
        if not source.view:
            if (array.size, array.dtype) != (source.size, source.dtype):
                raise BadRequestError(
                    f"{name} does not have the size and type of its resident array"
                )
        elif 8 * source.view.span()[1] > array.nbytes or source.dtype.itemsize > array.itemsize:
            raise BadRequestError(f"the view of {name} reaches outside its array")

    @property
    def upload(self) -> Layout | None:
        return None if self._stored else self._source.layout

    def prepare_for_product(self, dtype: np.dtype[Any], may_conjugate: bool) -> None:
        source = self._source
        self._copy_conjugates = source.is_conjugated and not may_conjugate
        is_irregular = source.view and not (self._view and _lies_as_matrices(self._view))
        if is_irregular or self._copy_conjugates or source.dtype != dtype:
            self.copy = Layout(source.stored_shape, dtype)

    def bind(
        self, uploaded: Iterator[Array], copies: Iterator[Array]
    ) -> tuple[Operand, Formula | None]:
        """Its elements in the operation's shape, and the step that must first fill them in."""
        source, stored, formula, memo = self._source, self._stored, None, None
        base = stored.array if stored else next(uploaded)
        view = source.view if self.copy else self._view
        array = view.of(base) if view else base.reshape(source.stored_shape)
        if self.copy:
            copy = next(copies)
            conjugates = [self._copy_conjugates]
            formula = Formula(Function.COPY, [array], copy.reshape(array.shape), conjugates)
            array = copy
        elif stored:
            memo = stored.memo_for(array)
        lines = array.swapaxes(-1, -2) if source.is_swapped else array
        return Operand(lines, source.is_conjugated != self._copy_conjugates, memo), formula


def bind_all(
    inputs: Sequence[Input],
    uploaded: list[Array],
    copies: list[Array],
    run: Callable[[Formula], None],
) -> list[Operand]:
    arrived, unused, operands = iter(uploaded), iter(copies), []
    for x in inputs:
        operand, formula = x.bind(arrived, unused)
        if formula:
            run(formula)
        operands.append(operand)
    return operands


def uploads_of(inputs: Sequence[Input]) -> list[Layout]:
    return [x.upload for x in inputs if x.upload]


def copies_of(inputs: Sequence[Input]) -> list[Layout]:
    return [x.copy for x in inputs if x.copy]

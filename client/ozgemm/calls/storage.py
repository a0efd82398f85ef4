"""The requests that move an array to a server and back."""

from typing import Any

from ozgemm.calls.arguments import Remote, describe, is_column_major, wire_type
from ozgemm.calls.options import CallOptions, new_request
from ozgemm.operands.arrays import as_array
from ozgemm.protocol.shapes import check_limits
from ozgemm.transport.request import Request


def put_request(value: Any, options: Any) -> Request:
    request = new_request(options, CallOptions)
    x = as_array(value, "the matrix")
    shape = (1, *x.shape) if x.ndim == 1 else x.shape
    check_limits(shape, "the matrix")
    request.keep, request.shape, request.dtype = True, x.shape, wire_type(x)
    request.column_major = is_column_major(x)
    describe(request, request.header.put.matrix, x, shape, send=True)
    return request


def get_request(x: Remote, options: Any) -> Request:
    request = new_request(options, CallOptions)
    request.header.get.handle = x._handle_for(request)
    request.shape, request.dtype, request.column_major = x.shape, x.dtype, is_column_major(x)
    return request

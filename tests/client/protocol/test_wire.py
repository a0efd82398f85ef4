from contextlib import nullcontext

import numpy as np
import pytest

from ozgemm.protocol import wire
from ozgemm.protocol.filling import UnorderedFiller
from ozgemm.v1 import gemm_pb2 as pb


@pytest.mark.parametrize("size", [0, 1, 127, 128, 16384, 1 << 21])
@pytest.mark.parametrize("kind", [pb.RunRequest, pb.RunResponse])
def test_hand_framed_chunks_are_protobuf(kind, size):
    data = b"x" * size
    assert kind.FromString(wire.encode_chunk(7, memoryview(data))) == kind(offset=7, data=data)
    encoded = kind(offset=7, data=data + b"y").SerializeToString()
    assert wire.decode_chunk(encoded) == (7, data + b"y")
    assert wire.decode_chunk(encoded + b"\x0a\x00") is None


def test_an_unordered_filler_takes_each_byte_once(rng):
    for _ in range(200):
        filler, taken = UnorderedFiller(arrays := [np.empty(n) for n in (1, 0, 3)]), set()
        while len(taken) < 32:
            start = int(rng.integers(32))
            places = range(start, min(start + int(rng.integers(1, 5)), 32))
            with pytest.raises(ValueError, match="twice") if taken & {*places} else nullcontext():
                filler.add(start, bytes(places))
                taken |= {*places}
        assert b"".join(x.tobytes() for x in arrays) == bytes(range(filler.received))

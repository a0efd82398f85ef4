import pytest

from ozgemm.protocol import wire
from ozgemm.v1 import gemm_pb2 as pb


@pytest.mark.parametrize("size", [0, 1, 127, 128, 16384, 1 << 21])
@pytest.mark.parametrize("kind", [pb.RunRequest, pb.RunResponse])
def test_hand_framed_chunks_are_protobuf(kind, size):
    data = b"x" * size
    assert kind.FromString(wire.encode_chunk(7, memoryview(data))) == kind(offset=7, data=data)
    encoded = kind(offset=7, data=data + b"y").SerializeToString()
    assert wire.decode_chunk(encoded) == (7, data + b"y")
    assert wire.decode_chunk(encoded + b"\x0a\x00") is None

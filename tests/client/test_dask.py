import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster

import ozgemm.dask
from harness.devices import same_bits
from harness.servers import wait_until
from ozgemm import OzClient
from ozgemm.reference.matrices import spread


def test_a_cluster_gives_the_bits_of_one_call_though_a_server_dies(start_server, oz, rng):
    servers = [start_server(), start_server()]
    a, b = spread(rng, (900, 400), 2), spread(rng, (400, 800), 2)
    expected = oz.dgemm(a, b, accuracy="exact")
    both = OzClient([server.address for server in servers])
    product = ozgemm.dask.matmul(
        da.from_array(a, (90, 70)), b, both, chunks=(90, 100), accuracy="exact"
    )
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "dashboard_address": None,
        "host": "127.0.0.1",
    }
    with LocalCluster(**options) as cluster, Client(cluster) as scheduler:
        pending = scheduler.compute(product)
        wait_until(lambda: min(server.metric("requests_total") for server in servers) >= 3, 120)
        served = servers[0].metric("requests_total")
        servers[0].kill()
        assert served < product.npartitions // 2
        assert same_bits(pending.result(), expected)


def test_the_inner_dimension_stays_whole(oz):
    a = da.from_array(np.array([[1e16, 1, -1e16]] * 4), chunks=(2, 1))
    product = ozgemm.dask.matmul(a, da.ones((3, 3), chunks=1) * 1j, oz, accuracy="exact")
    assert (product.dtype, product.numblocks) == (complex, (2, 3))
    assert np.array_equal(product.compute(), np.full((4, 3), 1j))


def test_bad_arguments_are_refused_before_any_task(oz):
    a = da.ones((2, 3))
    with pytest.raises(ValueError, match=r"\(2, 3\) by \(2, 3\)"):
        ozgemm.dask.matmul(a, a, oz)
    with pytest.raises(ValueError, match="accuracy"):
        ozgemm.dask.matmul(a, a.T, oz, accuracy=7)
    with pytest.raises(TypeError, match="must hold numbers"):
        ozgemm.dask.matmul(a.astype("M8[s]"), a.T, oz)

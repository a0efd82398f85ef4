"""Messages generated from proto/ozgemm/v1/gemm.proto by `make stubs`."""

"""Schemes, plans and tiling. Nothing here knows gRPC, metrics or which device it drives."""

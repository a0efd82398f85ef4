"""The ozgemm server. Internal: its interfaces are `ozgemm serve`, the protocol and the metrics."""

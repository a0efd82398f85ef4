"""Carries a `Request` to a server and brings back its `Reply`. It knows no kind of call."""

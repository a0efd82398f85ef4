"""The public calls: each checks its arguments, and turns them into requests."""

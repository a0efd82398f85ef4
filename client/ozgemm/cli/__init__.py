"""The `ozgemm` command: one module a subcommand."""

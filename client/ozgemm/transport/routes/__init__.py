"""The ways that a streamed call's bytes can go. `choice` picks one."""

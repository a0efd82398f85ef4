"""How a call's bytes come and go. `interface` says what a call asks of each way."""

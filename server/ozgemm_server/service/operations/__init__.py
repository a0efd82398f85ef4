"""One module for each kind of call that a header can ask for. `kinds` lists them."""

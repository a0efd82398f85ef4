"""From users' objects to arrays, without loss or not at all."""

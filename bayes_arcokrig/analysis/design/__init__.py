"""Which runs to make: the first ones, and the next."""

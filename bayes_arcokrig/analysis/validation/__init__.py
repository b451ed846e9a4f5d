"""Leave-one-out predictions, and whether the cheap runs improved them."""

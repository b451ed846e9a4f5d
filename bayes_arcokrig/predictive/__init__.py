"""The Student-t recursion through the levels, and its average over the draws."""

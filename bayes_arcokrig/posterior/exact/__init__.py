"""The solver that factorises a level's whole matrix."""

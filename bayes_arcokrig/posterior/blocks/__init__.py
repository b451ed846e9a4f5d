"""The solver for many runs, which works on blocks of runs and their neighbours."""

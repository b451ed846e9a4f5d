"""How a level rests on the one below: observed, noisy or emulated."""

"""From the draws of θ to predictions.

`FitState.predict` returns a lazy `Prediction`. Asked for an interval, that has each group's
`Emulator` walk up its levels. At each, a `LevelPrediction` has the level's `GPMixture` krige the
points at every kept draw, which gives a `Conditional`: a Student-t given the level below.
`quantiles` then integrates over the chain of those.
"""

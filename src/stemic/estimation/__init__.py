"""From a model bound to data to its estimates, their standard errors, and its posterior.

`fitted.fit_binding` is the way in. It calls `maximise`, which runs `stochastic_em` to get near a
maximum, finishes with `newton` on the `objective`, and under MNAR searches for other `peaks`.
`curvature` inverts the information there, and `diagnosis` puts what was found into words.
"""

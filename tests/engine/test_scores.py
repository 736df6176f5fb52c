"""Scores by unit."""

import numpy as np

import stemic as st
from stemic.core.handle import record_of


def test_each_rows_score_is_the_gradient_of_its_log_likelihood():
    data = st.datasets.airquality()
    model = st.Model(st.Normal("Ozone ~ Wind"), st.Normal("Temp ~ Ozone"))
    fit = record_of(model.fit(data, seed=1))
    problem = fit.binding.problem
    levels = problem.new_levels()
    theta = fit.theta + 0.1
    weights = np.arange(1.0, len(data) + 1)
    at = problem.integrate(theta, levels, 0, weights=weights, by_unit=True)
    for p, step in enumerate(1e-5 * np.eye(len(theta))):
        above = problem.integrate(theta + step, levels, 0).rows
        below = problem.integrate(theta - step, levels, 0).rows
        np.testing.assert_allclose(at.scores[:, p], (above - below) / 2e-5, atol=1e-6)
    summed = problem.integrate(theta, levels, 0, order=1, weights=weights)
    np.testing.assert_allclose(at.score, summed.score)
    assert summed.scores is None

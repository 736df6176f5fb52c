"""A likelihood with several peaks, as a mixture of one normal approximation for each."""

import dataclasses

import numpy as np
import scipy

from stemic.estimation.fitted import Fitted
from stemic.estimation.maximise import invert_information
from stemic.estimation.objective import Objective
from stemic.estimation.priors import Prior
from stemic.estimation.sandwich import design_based

_NEGLIGIBLE_GAP = 10.0  # in log-likelihood: even a much broader peak then has no mass to speak of
_TOLERANCE = 0.05  # an error of 5% in a peak's mass
_LEAST_FRACTION = 1e-4  # of information, so that a flat direction has a finite width


def peak_mixture(fit: Fitted) -> tuple[list[Fitted], np.ndarray]:
    """Return the fit as it would be at each peak, its own first, and each one's probability.

    That is Laplace's approximation to the peak's posterior mass. The posterior's default weak
    prior keeps the mass finite where a coefficient is not.
    """
    others = () if fit.data is None else fit.solution.others
    effect = fit.mean_design_effect  # by which a survey's likelihood overstates the evidence
    rivals = [(llf, theta) for llf, theta in others if llf > fit.llf - effect * _NEGLIGIBLE_GAP]
    if not rivals:
        return [fit], np.ones(1)
    prior = Prior(fit.parameters, {})
    fits = []
    log_masses = []
    for llf, theta in [(fit.llf, fit.theta), *rivals]:
        objective = Objective(
            geometry=fit.solution.geometry,
            levels=fit.binding.problem.new_levels(),
            seed=0,
            tolerance=_TOLERANCE,
        )
        point = objective.evaluate(theta, order=2)
        if not point.possible:
            return [fit], np.ones(1)
        spread = invert_information(objective, objective.curvature(point))
        spread, sandwich = design_based(fit.binding, theta, spread, objective.levels, 0, notes=[])
        fits.append(
            dataclasses.replace(fit, theta=theta, spread=spread, llf=llf, sandwich=sandwich)
        )
        posterior = dataclasses.replace(objective, penalty=prior.normal_approximation(theta))
        _, log_volume = np.linalg.slogdet(
            posterior.curvature(point).covariance_root(_LEAST_FRACTION)
        )
        log_masses.append(llf / effect + prior.log_density(theta[None])[0] + log_volume)
    return [fit, *fits[1:]], scipy.special.softmax(log_masses)

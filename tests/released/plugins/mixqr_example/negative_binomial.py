"""A family with the required interface and nothing more."""

import numpy as np
from scipy.special import gammaln

from mixqr.model import Note, Parameter, check_counts
from mixqr.numerics import FloatArray


class NegativeBinomial:
    """Overdispersed counts, with mean exp(eta) and variance mean + mean^2 / size."""

    name = "negative_binomial"
    parameters = (Parameter("size", start=2.0, upper=1e4),)

    def check_response(self, y: FloatArray) -> list[Note]:
        check_counts(y)
        return []

    def log_density(self, y: FloatArray, eta: FloatArray, params: FloatArray) -> FloatArray:
        size, odds = params[0], eta - np.log(params[0])
        return (
            gammaln(y + size) - gammaln(size) - gammaln(y + 1) + y * odds - (y + size) * np.logaddexp(0, odds)
        )

    def sample(self, eta: FloatArray, params: FloatArray, rng: np.random.Generator) -> FloatArray:
        return np.asarray(rng.poisson(rng.gamma(params[0], np.exp(eta) / params[0])), float)

    def predict(self, eta: FloatArray, params: FloatArray) -> FloatArray:
        return np.exp(eta)

    def dispersion(self, params: FloatArray) -> float:
        return 1.0

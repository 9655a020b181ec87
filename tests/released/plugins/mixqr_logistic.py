import numpy as np

import mixqr
from mixqr.model import Parameter


class Logistic:
    """Logistic errors: a little heavier in the tails than normal ones."""

    parameters = (Parameter("scale"),)
    location_scale = True

    def check_response(self, y):
        return []

    def log_density(self, y, eta, params):
        z = np.abs(y - eta) / params[0]
        return -z - 2 * np.log1p(np.exp(-z)) - np.log(params[0])

    def sample(self, eta, params, rng):
        return rng.logistic(eta, params[0])

    def predict(self, eta, params):
        return eta

    def dispersion(self, params):
        return params[0]


@mixqr.hookimpl
def mixqr_families():
    return {"logistic": Logistic}

"""Poisson counts, plain or with extra zeros."""

import numpy as np
from scipy import special

from bayes_sae.errors import DataError
from bayes_sae.families.base import Family, rate_text
from bayes_sae.numerics.expression import Value, softplus
from bayes_sae.priors import Parameter, Prior, Values


class Poisson(Family):
    """y ~ Poisson(exposure · exp(η))."""

    name = "poisson"

    def log_density(self, y: np.ndarray, eta: Value, size: np.ndarray, values: Values) -> Value:
        return y * eta - size * np.exp(eta) + (y * np.log(size) - special.gammaln(y + 1))

    def cdf(self, y: np.ndarray, eta: np.ndarray, size: np.ndarray, values: Values) -> np.ndarray:
        return special.gammaincc(y + 1, size * np.exp(eta))

    def mean(self, eta: np.ndarray, size: np.ndarray, values: Values) -> np.ndarray:
        return size * np.exp(eta)

    variance = mean

    def draw(
        self, rng: np.random.Generator, eta: np.ndarray, size: np.ndarray, values: Values
    ) -> np.ndarray:
        # A wide prior can give means beyond what an integer holds.
        return rng.poisson(np.minimum(size * np.exp(np.minimum(eta, 300.0)), 4e18))

    def distribution(self, eta: Value, size: np.ndarray, values: Values) -> tuple[str, Values]:
        return "Poisson", {"mu": size * np.exp(eta)}

    def equations(self, response: str, size: str | None) -> list[str]:
        return [f"{response} ~ Poisson({rate_text(size)})"]


_POISSON = Poisson()


class ZeroInflatedPoisson(Family):
    """y is 0 with probability ``zero_probability``, and otherwise Poisson (Lambert 1992)."""

    name = "zero_inflated_poisson"
    parameters = (
        Parameter("zero_probability", Prior("Beta", alpha=1, beta=3), upper=1.0, start=0.1),
    )

    def log_density(self, y: np.ndarray, eta: Value, size: np.ndarray, values: Values) -> Value:
        extra, zero = values["zero_probability"], (y == 0).astype(float)
        counted = np.log1p(-extra) + _POISSON.log_density(y, eta, size, values)
        either = np.log(extra) + softplus(counted - np.log(extra))
        return zero * either + (1 - zero) * counted

    def cdf(self, y: np.ndarray, eta: np.ndarray, size: np.ndarray, values: Values) -> np.ndarray:
        extra = values["zero_probability"]
        return extra + (1 - extra) * _POISSON.cdf(y, eta, size, values)

    def mean(self, eta: np.ndarray, size: np.ndarray, values: Values) -> np.ndarray:
        return (1 - values["zero_probability"]) * size * np.exp(eta)

    def variance(self, eta: np.ndarray, size: np.ndarray, values: Values) -> np.ndarray:
        return self.mean(eta, size, values) * (1 + values["zero_probability"] * size * np.exp(eta))

    def draw(
        self, rng: np.random.Generator, eta: np.ndarray, size: np.ndarray, values: Values
    ) -> np.ndarray:
        counts = _POISSON.draw(rng, eta, size, values)
        return counts * (rng.random(counts.shape) >= values["zero_probability"])

    def distribution(self, eta: Value, size: np.ndarray, values: Values) -> tuple[str, Values]:
        arguments = {"psi": 1.0 - values["zero_probability"], "mu": size * np.exp(eta)}
        return "ZeroInflatedPoisson", arguments

    def equations(self, response: str, size: str | None) -> list[str]:
        return [
            f"{response} = 0 with probability zero_probability, else ~ Poisson({rate_text(size)})"
        ]


class HurdlePoisson(Family):
    """y is 0 with probability ``zero_probability``, and else a Poisson above 0 (Mullahy 1986).

    That probability is the same in every row, so a zero says nothing of its area's rate.
    """

    name = "hurdle_poisson"
    proportional = False
    parameters = (Parameter("zero_probability", Prior("Beta", alpha=1, beta=1), upper=1.0),)

    def log_density(self, y: np.ndarray, eta: Value, size: np.ndarray, values: Values) -> Value:
        chance, zero = values["zero_probability"], (y == 0).astype(float)
        above = _POISSON.log_density(y, eta, size, values) - np.log(_above_zero(size * np.exp(eta)))
        return zero * np.log(chance) + (1 - zero) * (np.log1p(-chance) + above)

    def cdf(self, y: np.ndarray, eta: np.ndarray, size: np.ndarray, values: Values) -> np.ndarray:
        mu = size * np.exp(eta)
        return 1 - (1 - values["zero_probability"]) * special.gammainc(y + 1, mu) / _above_zero(mu)

    def mean(self, eta: np.ndarray, size: np.ndarray, values: Values) -> np.ndarray:
        mu = size * np.exp(eta)
        return (1 - values["zero_probability"]) * mu / _above_zero(mu)

    def variance(self, eta: np.ndarray, size: np.ndarray, values: Values) -> np.ndarray:
        mean = self.mean(eta, size, values)
        return mean * (1 + size * np.exp(eta) - mean)

    def draw(
        self, rng: np.random.Generator, eta: np.ndarray, size: np.ndarray, values: Values
    ) -> np.ndarray:
        # The first event, which is known to come, leaves the rest of the exposure to any others.
        mu = np.minimum(size * np.exp(np.minimum(eta, 300.0)), 4e18)
        rest = np.maximum(mu + np.log1p(-rng.random(mu.shape) * _above_zero(mu)), 0)
        return (1 + rng.poisson(rest)) * (
            (rng.random(mu.shape) >= values["zero_probability"]) & (mu > 0)
        )

    def distribution(self, eta: Value, size: np.ndarray, values: Values) -> tuple[str, Values]:
        return "HurdlePoisson", {"psi": 1.0 - values["zero_probability"], "mu": size * np.exp(eta)}

    def equations(self, response: str, size: str | None) -> list[str]:
        above = f"Poisson({rate_text(size)}) above 0"
        return [f"{response} = 0 with probability zero_probability, else ~ {above}"]

    def check(self, y: np.ndarray, size: np.ndarray) -> None:
        if y.max() < 2:
            raise DataError(
                "A hurdle learns rates from how far the counts pass 1, and none does. Use "
                'family="poisson" or "bernoulli".'
            )


def _above_zero(mu: Value) -> Value:
    return 1e-300 - np.expm1(-mu)

"""The base class of likelihoods."""

import copy
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np

from lgmformula._typing import Bools, Floats, Hyper
from lgmformula.errors import ModelError
from lgmformula.families.differences import differentiate
from lgmformula.families.follow_up import follow_up
from lgmformula.families.inversion import count_quantile, real_quantile
from lgmformula.families.links import PROBABILITY_LINKS
from lgmformula.families.numerics import blank, bounded_exp, widen
from lgmformula.families.response import Response, counts, or_one, refuse
from lgmformula.priors.base import Hyperparameter

__all__ = ["Extremes", "Family", "Response"]


class Extremes(NamedTuple):
    """The rows whose likelihood never falls as eta falls, and as it rises, with words for each kind."""

    low: Bools
    high: Bools
    low_words: str
    high_words: str


class Family(ABC):
    """A likelihood. Every method is elementwise: response, ``eta`` and ``hyper`` values broadcast.

    A subclass needs only ``log_density``, and ``link`` and ``hyperparameters`` where the defaults do not
    suit. With ``cdf`` it also gets quantiles and simulation.

    Attributes
    ----------
    name : str
        What the summary calls it; by default the name of the class.
    link : str
        How ``eta`` relates to the mean. With a link other than ``"identity"``, ``"log"``, ``"logit"``,
        ``"probit"`` and ``"cloglog"``, the subclass also needs ``mean`` and ``start``.
    links : tuple of str
        The links that ``link=`` may choose, if the methods follow ``self.link``.
    hyperparameters : tuple of Hyperparameter
        ``hyper`` maps their names to their values.
    uses_trials, uses_event : bool
        Whether the response has trials, or is a time that may be censored.
    uses_area : bool
        Whether the rows are the events and integration points of a point process.
    uses_scale : bool
        Whether ``response.scale`` multiplies each row's precision.
    mean_range : tuple of float
        Bounds that a skewed posterior of the expected response must keep to.
    discrete : bool
        Whether the response is a count.
    log_concave : bool
        Whether the curvature is never negative.
    quadratic : bool
        Whether the log density is quadratic in ``eta``, with a curvature that all rows share.

    Examples
    --------
    >>> class Geometric(Family):
    ...     link = "log"
    ...     discrete = True
    ...
    ...     def log_density(self, response, eta, hyper):
    ...         return response.y * eta - (response.y + 1) * np.logaddexp(0, eta)
    >>> slope, curvature = Geometric().derivatives(Response(np.array([3.0])), np.zeros(1), {})
    >>> slope.round(6), curvature.round(6)
    (array([1.]), array([1.]))
    """

    name: str = "custom"
    link: str = "identity"
    links: tuple[str, ...] = ()
    hyperparameters: tuple[Hyperparameter, ...] = ()
    uses_trials: bool = False
    uses_event: bool = False
    uses_area: bool = False
    uses_scale: bool = False
    mean_range: tuple[float, float] = (-np.inf, np.inf)
    discrete: bool = False
    log_concave: bool = False
    quadratic: bool = False

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if "name" not in vars(cls):
            cls.name = cls.__name__

    def __repr__(self) -> str:
        return f"<Family {self.name}, {self.link} link>"

    @property
    def uses_exposure(self) -> bool:
        """Whether an exposure can multiply the mean, which it does by adding its log to ``eta``."""
        return self.link == "log" and not self.uses_event and not self.uses_trials

    @abstractmethod
    def log_density(self, response: Response, eta: Floats, hyper: Hyper) -> Floats:
        """The normalised log density or mass of the response."""

    def log_kernel(self, response: Response, eta: Floats, hyper: Hyper) -> Floats:
        """The log density up to terms that are free of ``eta``. Inner loops call this."""
        return widen(self.log_density(response, eta, hyper), response.y, eta, *hyper.values())

    def derivatives(self, response: Response, eta: Floats, hyper: Hyper) -> tuple[Floats, Floats]:
        """The slope l'(eta) and the curvature -l''(eta), each with the full broadcast shape."""
        has_units = self.link == "identity"
        width = self.unit(response) + np.abs(response.y - eta) if has_units else 1.0
        return differentiate(
            lambda x: self.log_kernel(response, x, hyper), eta, width / 128, may_grow=has_units
        )

    def mean(self, eta: Floats, hyper: Hyper) -> Floats:
        """The expected response (for one trial; uncensored). By default, the inverse link."""
        if self.link == "identity":
            return np.array(eta, dtype=float)
        if self.link == "log":
            return bounded_exp(eta)
        if self.link in PROBABILITY_LINKS:
            return PROBABILITY_LINKS[self.link].probabilities(eta)[0]
        raise self._lacks("mean(self, eta, hyper)", f"The link {self.link!r} is not a built-in one")

    def variance(self, response: Response, eta: Floats, hyper: Hyper) -> Floats:
        """Of a new response with the trials and scale of ``response``, ignoring censoring."""
        raise self._lacks("variance(self, response, eta, hyper)", "An exact sd needs the variance")

    def cdf(self, response: Response, eta: Floats, hyper: Hyper) -> Floats:
        """P(Y <= y), ignoring censoring."""
        raise self._lacks(
            "cdf(self, response, eta, hyper)",
            "PIT values, observation intervals and simulation need the distribution function",
        )

    def quantile(
        self, probability: Floats, eta: Floats, hyper: Hyper, trials: Floats | None = None
    ) -> Floats:
        """The least y whose ``cdf`` reaches the probability, ignoring censoring."""
        trials = or_one(trials) if self.uses_trials else None
        target = np.broadcast_to(probability, blank(probability, eta, or_one(trials), *hyper.values()).shape)

        def cdf(y: Floats) -> Floats:
            return self.cdf(Response(y, trials), eta, hyper)

        return count_quantile(cdf, target, trials) if self.discrete else real_quantile(cdf, target)

    def sample(self, response: Response, eta: Floats, hyper: Hyper, rng: np.random.Generator) -> Response:
        """A replicate of the response with the shape of ``eta``: the same trials and follow-up."""
        uniform = rng.random(np.broadcast(eta, or_one(response.trials), *hyper.values()).shape)
        y = self.quantile(np.maximum(uniform, 2.0**-54), eta, hyper, response.trials)
        if not self.uses_event:
            return replace(response, y=y)
        limit = np.inf if response.follow_up is None else response.follow_up
        return replace(response, y=np.minimum(y, limit), event=(y <= limit).astype(float))

    def start(self, response: Response) -> Floats:
        """A finite, rough value of ``eta`` for each row, from its response alone."""
        y = np.array(response.y, dtype=float)
        if self.link == "identity":
            return y
        if self.link == "log":
            return np.log(y + 0.5 if self.discrete else np.maximum(y, _least_positive(y)))
        if self.link in PROBABILITY_LINKS:
            share = (y + 0.5) / (or_one(response.trials) + 1) if self.discrete or self.uses_trials else y
            return PROBABILITY_LINKS[self.link].predictor(np.clip(share, 1e-9, 1 - 1e-9))
        raise self._lacks("start(self, response)", f"The link {self.link!r} is not a built-in one")

    def unit(self, response: Response) -> float:
        """The size of a large change in ``eta``: sd(y) under the identity link, and otherwise about 1."""
        if self.link != "identity" or np.size(response.y) == 0:
            return 1.0
        values = self.start(response)
        spread = np.std(values, ddof=1) if np.ptp(values) > 0 else np.max(np.abs(values))
        return float(spread) or 1.0

    def prepare(self, response: Response, labels: Any, column: str) -> Response:
        """Refuse impossible values with a DataError that names the rows by ``labels``; fill defaults."""
        if response.trials is not None and not self.uses_trials:
            raise ModelError(
                f"The {self.name} family has no trials. Use family='binomial' or 'betabinomial'."
            )
        if response.event is not None and not self.uses_event:
            raise ModelError(
                f"The {self.name} family has no censoring. Use a survival family, such as 'weibullsurv'."
            )
        y, what = np.asarray(response.y, dtype=float), f"The response {column!r} of the {self.name} family"
        refuse(~np.isfinite(y), y, labels, f"{what} must be finite", "Correct or remove those rows.")
        if self.discrete:
            instead = "successes with trials=" if self.uses_trials else "counts, with exposure= for a rate"
            y = counts(y, labels, what, f"Give {instead}, or choose a family for continuous values.")

        trials = event = limits = None
        if self.uses_trials:
            trials = np.full(y.shape, or_one(response.trials), dtype=float)
            trials = counts(trials, labels, f"The number of trials of {column!r}", "Correct those rows.")
            advice = "Give each row's total with trials=, or write cbind(successes, failures) ~ ..."
            limit = "1 when no trials are given" if response.trials is None else "the number of trials"
            refuse(y > trials, y, labels, f"{what} cannot be above {limit}", advice)
        if self.uses_event:
            refuse(y < 0, y, labels, f"{what} is a time and cannot be negative", "Correct those rows.")
            event = np.full(y.shape, or_one(response.event), dtype=float)
            rule = f"The event indicator of {column!r} must be 1 (seen) or 0 (censored)"
            advice = "Recode it, as in Surv(time, status == 2)."
            refuse((event != 0) & (event != 1), event, labels, rule, advice)
            limits = follow_up(y, event) if response.follow_up is None else response.follow_up
        return Response(y, trials, event, limits)

    def has_mass(self, response: Response) -> Bools:
        """The rows whose value has a probability of its own, and not a density."""
        return np.full(np.shape(response.y), self.discrete)

    def extremes(self, response: Response) -> Extremes | None:
        """For a family whose extremes are not those that its trials, events or counts imply."""
        return None

    def adapted(self, response: Response, weights: Floats) -> "Family":
        """The family for these rows, where its hyperparameters depend on the data. Each row has a weight."""
        return self

    def averaged(self, hyper: Hyper, weights: Floats) -> Hyper:
        """One value of the hyperparameters that stands for several, as ``weights @ values`` does."""
        return {name: weights @ values for name, values in hyper.items()}

    def with_trials(self, trials: Floats | None) -> "Family":
        """The family whose ``mean`` is that of rows with these trials, where they matter to it."""
        return self

    def with_link(self, link: str) -> Self:
        """A copy with another of its ``links``."""
        family = copy.copy(self)
        family.link = link
        return family

    def _lacks(self, method: str, reason: str) -> ModelError:
        return ModelError(f"{reason}, so add the method {method} to the family {type(self).__name__}.")


def _least_positive(values: Floats) -> float:
    positive = values[values > 0]
    return float(positive.min()) if positive.size else 1.0

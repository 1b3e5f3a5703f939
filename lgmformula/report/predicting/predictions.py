"""Fitted values, residuals and predictions, on the data's index."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from lgmformula._typing import Floats, Hyper
from lgmformula.design.build import Design
from lgmformula.design.data.arguments import read_argument
from lgmformula.design.data.frames import Rows
from lgmformula.design.parts.fitted import DataPart
from lgmformula.errors import DataError, ModelError, check_choice, in_part
from lgmformula.families.base import Family, Response
from lgmformula.families.ordinal import Ordinal
from lgmformula.families.survival.censoring import typical_times
from lgmformula.inla.marginals import exceedance, latent, prediction
from lgmformula.inla.marginals.mixture import Mixture
from lgmformula.inla.marginals.new_rows.predictor import NewPredictor, affordable_moments
from lgmformula.inla.posterior import Moments, Posterior
from lgmformula.inla.problem import NewRows
from lgmformula.report import cuts
from lgmformula.report.predicting import survival
from lgmformula.report.tables import COLUMNS, PROBABILITIES, frame, latent_table


def fitted_predictor(part: DataPart, eta: Mixture) -> Mixture:
    """A part's rows of the linear predictor, with their offsets but not their exposure."""
    return eta[part.rows] if part.exposure is None else eta[part.rows].shifted(-part.log_exposure)


def _exposed(eta: Mixture, exposure: Floats | None) -> tuple[Mixture, Any]:
    """The predictor with the exposure in it, and a factor that is 0 where the exposure is."""
    if exposure is None:
        return eta, 1.0
    return eta.shifted(np.log(np.where(exposure > 0, exposure, 1))), exposure > 0


def fitted_values(design: Design, posterior: Posterior, moments: Moments) -> pd.Series:
    eta, hyper, tables = latent.predictor(posterior, moments), posterior.family_values(moments.index), []
    for part in design.parts.values():
        if part.baseline is None:
            mean = _fitted_means(part, part.hyper(hyper), eta[part.rows])
        else:
            subjects = _subjects(part, posterior, moments, None, {"offset": None}, None)
            mean = _cox_table(subjects, "mean", None)["mean"].to_numpy()
        if part.exposure is not None:
            mean = mean * (part.exposure > 0)
        tables.append(pd.Series(mean, part.index.copy()))
    return design.stacked(tables)


def _fitted_means(part: DataPart, hyper: Hyper, eta: Mixture) -> Floats:
    trials = part.response.trials
    means = prediction.mean_response(part.family, hyper, eta, np.empty(0), trials)[0]
    if part.family.with_trials(None) is not part.family:
        # The mean needs the trials, and in a row without a response one trial may be a placeholder.
        means[~part.observed & (trials == 1)] = np.nan
    return means


def residuals(design: Design, fitted: pd.Series) -> pd.Series:
    observed = np.concatenate([_observed(part) for part in design.parts.values()])
    return pd.Series(observed - fitted.to_numpy(), design.index.copy())


def _observed(part: DataPart) -> Floats:
    y, trials = typical_times(part.response), part.response.trials
    if trials is not None:
        y = y / np.where(trials > 0, trials, np.nan)
    if part.exposure is not None and not part.family.uses_area:
        y = np.where(part.exposure == 0, 0, y)
    return np.where(part.observed, y, np.nan)


def rows_to_predict(
    part: DataPart, data: Any, given: dict[str, Any], terms: Any = None
) -> tuple[NewRows, pd.Index]:
    """``given`` holds the row arguments, each None unless it replaces the model's own."""
    data, given = _or_own_rows(part, data, given)
    return part.new_rows(data, terms=terms, **given)


def _or_own_rows(part: DataPart, data: Any, given: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    if data is not None:
        return data, given
    return part.data, {name: _or_fitted(part, name, given[name]) for name in given}


def _subjects(
    part: DataPart, posterior: Posterior, moments: Moments, data: Any, given: dict[str, Any], terms: Any
) -> survival.Subjects:
    is_fitted = is_as_fitted(data, given, terms)
    return survival.Subjects(part, posterior, moments, *_or_own_rows(part, data, given), terms, is_fitted)


def is_as_fitted(data: Any, given: dict[str, Any], terms: Any) -> bool:
    """Whether the rows to predict are the fitted ones, with nothing changed."""
    return data is None and terms is None and all(value is None for value in given.values())


def observation_rows(part: DataPart, count: int, trials: Floats | None, scale: Floats | None) -> Response:
    """What the family needs to know of rows, to draw their responses."""
    if scale is None and part.response.scale is not None:
        name = "scale" if part.recipe.se is None else "se"
        raise DataError(f"A new observation needs its {name}. Add that column with no gaps, or pass {name}=.")
    return prediction.uncensored(part.family, count, _observation_trials(part, trials, count), scale)


def _observation_trials(part: DataPart, trials: Floats | None, count: int) -> Floats | None:
    if trials is not None or not part.family.uses_trials:
        return trials
    if np.any(part.response.trials != 1):
        raise DataError("A new observation needs its number of trials. Add that column, or pass trials=.")
    return np.ones(count)


def is_of_every_part(design: Design, name: Any, *arguments: Any) -> bool:
    """Whether a joint model is asked about all its own rows. Any of these arguments would need a part."""
    return design.is_joint and name is None and all(each is None for each in arguments)


def _thresholds(above: Any, index: pd.Index) -> Floats | None:
    """One for each row."""
    if above is None:
        return None
    if isinstance(above, str | bool):
        raise ModelError(f"above= takes a number, or one for each row, not {above!r}.")
    thresholds = read_argument("above", above, Rows(pd.DataFrame(index=index)))
    if not np.isfinite(thresholds).all():
        raise ModelError("above= must be finite in every row.")
    return thresholds


def predict(
    design: Design,
    posterior: Posterior,
    moments: Moments,
    data: Any,
    kind: str,
    given: dict[str, Any],
    terms: Any = None,
    above: Any = None,
    name: Any = None,
    times: Any = None,
) -> pd.DataFrame:
    """For the part with this ``name``, or else for them all."""
    check_choice("kind", kind, ("mean", "link", "observation", "probability", "survival"))
    if kind == "survival":
        of_times = [part.name for part in design.parts.values() if part.family.uses_event]
        if design.is_joint and name is None and len(of_times) == 1:
            name = of_times[0]
        part = design.part(name)
        with in_part(part.name):
            subjects = _subjects(part, posterior, moments, data, given, terms)
            return survival.curves(subjects, times, _thresholds(above, subjects.rows.index))
    if times is not None:
        raise ModelError(f'times= goes with kind="survival", not kind={kind!r}.')
    fitted = cache(lambda: latent.predictor(posterior, moments))
    is_whole = kind != "probability" and is_of_every_part(design, name, data, terms, above, *given.values())
    tables = []
    for part in design.parts.values() if is_whole else [design.part(name)]:
        with in_part(part.name):
            tables.append(_predict(design, part, posterior, moments, fitted, data, kind, given, terms, above))
    return design.stacked(tables) if is_whole else tables[0]


def _predict(
    design: Design,
    part: DataPart,
    posterior: Posterior,
    moments: Moments,
    fitted: Callable[[], Mixture],
    data: Any,
    kind: str,
    given: dict[str, Any],
    terms: Any,
    above: Any,
) -> pd.DataFrame:
    family = part.family
    if kind == "probability":
        _check_probability(family, above)
    # The engine's predictor subtracts a cut, and the user's does not.
    is_recut = kind == "link" and isinstance(family, Ordinal)
    if part.baseline is not None and kind != "link":
        subjects = _subjects(part, posterior, moments, data, given, terms)
        return _cox_table(subjects, kind, _thresholds(above, subjects.rows.index))
    # A row without a response has a placeholder for its trials, so the real ones are read from the data.
    needs_trials = kind == "observation" or (kind == "mean" and family.with_trials(None) is not family)
    unknown_trials = needs_trials and family.uses_trials and not part.observed.all()
    as_fitted = is_as_fitted(data, given, terms)
    if as_fitted and not unknown_trials and not is_recut:
        eta, index = fitted_predictor(part, fitted()), part.index
        exposure, trials, scale = part.exposure, part.response.trials, part.response.scale
    else:
        if as_fitted and is_recut and not design.problem.scaled:
            problem, index = design.problem, part.index
            new = NewRows(problem.design[part.rows], problem.offset[part.rows], None, None, ())
        else:
            new, index = rows_to_predict(part, data, given, terms)
        new = cuts.on_link_scale(design, new) if is_recut else new
        moments = affordable_moments(posterior, moments, new)
        eta = NewPredictor(posterior, new).marginals(moments)
        exposure, trials, scale = new.exposure, new.trials, new.scale
    threshold = _thresholds(above, index)
    if kind == "link":
        table = latent_table(eta, index)
        if threshold is None:
            return table
        return table.assign(p_above=exceedance.predictor_above(eta, threshold))
    eta, factor = _exposed(eta, exposure)
    hyper = part.hyper(posterior.family_values(moments.index))
    if kind == "probability" and isinstance(family, Ordinal):
        return cuts.probabilities(family, hyper, eta, index)
    if kind == "observation":
        rows = observation_rows(part, len(index), trials, scale)
    else:
        rows = prediction.uncensored(family, len(index), trials, None)
    columns, probability = _responses(family, hyper, eta, kind, rows, threshold)
    table = frame(columns * factor, index)
    return table if threshold is None else table.assign(p_above=np.where(factor, probability, threshold < 0))


def _responses(
    family: Family, hyper: Hyper, eta: Mixture, kind: str, rows: Response, threshold: Floats | None
) -> tuple[Floats, Any]:
    """A table's columns for the expected response or a new one, and its chance of exceeding any threshold."""
    if kind == "mean":
        columns = prediction.mean_response(family, hyper, eta, PROBABILITIES, rows.trials, shows_sd=True)
        if threshold is None:
            return columns, None
        return columns, exceedance.mean_above(family, hyper, eta, rows.trials, threshold)
    columns = prediction.observations(family, hyper, eta, rows, PROBABILITIES)
    if threshold is None:
        return columns, None
    return columns, exceedance.observation_above(family, hyper, eta, rows, threshold)


def _cox_table(subjects: survival.Subjects, kind: str, threshold: Floats | None) -> pd.DataFrame:
    index = subjects.rows.index
    columns, probability = np.empty((len(COLUMNS), len(index))), np.empty(len(index))
    for rows, family, eta in subjects.lifetimes():
        own = None if threshold is None else threshold[rows]
        lives = prediction.uncensored(family, eta.means.shape[1], None, None)
        columns[:, rows], probability[rows] = _responses(family, {}, eta, kind, lives, own)
    table = frame(columns, index)
    return table if threshold is None else table.assign(p_above=probability)


def _check_probability(family: Family, above: Any) -> None:
    if not isinstance(family, Ordinal):
        raise ModelError(
            f'kind="probability" needs the ordinal family, not {family.name!r}. For the chance of a larger '
            'response, use kind="observation" with above=.'
        )
    if above is not None:
        raise ModelError('above= needs one number to compare, so use it with kind="observation" or "mean".')


def _or_fitted(part: DataPart, name: str, value: Any) -> Any:
    fitted = getattr(part.recipe, name)
    return fitted[part.kept] if value is None and isinstance(fitted, np.ndarray) else value

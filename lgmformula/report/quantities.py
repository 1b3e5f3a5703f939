"""What a user asks of the posterior by name or by row: marginals, contrasts, draws and leave-one-out."""

from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from lgmformula.criticism.loo import LeftOut, leave_one_out
from lgmformula.design.build import Design
from lgmformula.design.contrast import find_effect, spell
from lgmformula.errors import ModelError, suggestion, warn
from lgmformula.inla.marginals import latent, sampling
from lgmformula.inla.marginals.distributions import Marginal, Mixed
from lgmformula.inla.marginals.mixture import Mixture
from lgmformula.inla.posterior import Moments, Posterior
from lgmformula.parallel import Workers, single_blas_thread
from lgmformula.report import coefficients, cuts, tables


def check_count(name: str, value: Any, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ModelError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def generator(seed: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise ModelError(
            f"seed must be a whole number that is not negative, a NumPy Generator or None, not {seed!r}."
        ) from None


def _combinations(design: Design, posterior: Posterior, moments: Moments, contrasts: list[Any]) -> Mixture:
    matrix = sp.vstack([sp.csr_array(design.contrast(contrast)[None]) for contrast in contrasts])
    return coefficients.combinations(design, posterior, moments, sp.csr_array(matrix))


def marginal(design: Design, posterior: Posterior, moments: Moments, name: str) -> Marginal:
    if not isinstance(name, str):
        raise ModelError(f"marginal takes a name or a contrast as text, not {name!r}.")
    hyper = tables.hyper_marginals(posterior) | tables.reported_marginals(design, posterior, moments)
    if name in hyper:
        return hyper[name]
    if name in design.coefficients:
        return Mixed(name, latent.coefficients(posterior, moments)[[design.coefficients.index(name)]])
    for title, nodes in design.measured.items():
        if name.startswith(f"{title}[") and name.endswith("]"):
            unit = find_effect(title, nodes.measured.seen.labels, name[len(title) + 1 : -1])
            return Mixed(name, coefficients.true_marginals(nodes, posterior, moments, [unit]))
    try:
        return Mixed(name, _combinations(design, posterior, moments, [name]))
    except ModelError as error:
        hint = f"The hyperparameters are {list(hyper)}.{suggestion(name, hyper)}"
        raise ModelError(f"{error}\n{hint}") from None


def contrast_table(design: Design, posterior: Posterior, moments: Moments, contrast: Any) -> pd.DataFrame:
    contrasts = list(contrast) if isinstance(contrast, list | tuple) and contrast else [contrast]
    mixture = _combinations(design, posterior, moments, contrasts)
    return tables.latent_table(mixture, pd.Index([str(each) for each in contrasts]), exact=True)


def draws_frame(design: Design, posterior: Posterior, n: int, seed: Any) -> pd.DataFrame:
    """Draws under the names that `marginal` and `contrast` take."""
    check_count("n", n, 1)
    with single_blas_thread():
        hyper, x = sampling.draw(posterior, int(n), generator(seed))
    named = [item for values in cuts.named_values(design, hyper, x) for item in values.items()]
    names, parts = [name for name, _ in named], [values[:, None] for _, values in named]
    for name, term in design.terms.items():
        names += [f"{name}[{spell(label)}]" for label in term.labels.tolist()]
        parts.append((sp.csr_array(term.field.effects) @ x[:, term.field.nodes].T).T)
    for name, nodes in design.measured.items():
        names += [f"{name}[{spell(label)}]" for label in nodes.measured.seen.labels.tolist()]
        parts.append(coefficients.true_draws(nodes, x))
    return pd.DataFrame(np.hstack(parts), columns=names).rename_axis("draw")


def left_out(
    design: Design,
    posterior: Posterior,
    kept: dict[int, LeftOut],
    max_refits: int,
    n_jobs: int | None,
    progress: bool | str,
) -> LeftOut:
    """``kept`` holds this fit's answers by ``max_refits``, since refits can take far longer than the fit."""
    check_count("max_refits", max_refits, 0)
    # Even where the answer is kept, since Workers checks n_jobs and progress.
    with Workers(posterior, n_jobs, progress) as workers:
        if max_refits not in kept:
            kept[max_refits] = leave_one_out(posterior, workers, max_refits)
    found = kept[max_refits]
    if doubtful := np.count_nonzero(~found.reliable & design.counted):
        warn(
            f"{doubtful:,} rows have an unreliable CPO and PIT. "
            "Raise max_refits, unless their values are missing."
        )
    return found


def loo_frame(design: Design, found: LeftOut) -> pd.DataFrame:
    # The rows of a point process are events and integration points, which have no distribution.
    pit = found.pit.copy()
    for part in design.parts.values():
        if part.family.uses_area:
            pit[part.rows] = np.nan
    table = {"cpo": np.exp(found.log_cpo), "pit": pit, "reliable": found.reliable}
    return pd.DataFrame(table, design.index.copy())

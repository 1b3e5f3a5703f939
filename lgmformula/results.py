"""The results that users read."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lgmformula.criticism.conflict import frame as conflicts
from lgmformula.criticism.conflict.explain import explain
from lgmformula.criticism.conflict.groups import Split
from lgmformula.criticism.criteria import Criteria, information_criteria
from lgmformula.criticism.loo import LeftOut
from lgmformula.criticism.sensitivity.frame import sensitivity
from lgmformula.design.fields.term import FieldTerm
from lgmformula.inla.fitting import fit
from lgmformula.inla.marginals import latent
from lgmformula.inla.marginals.distributions import Marginal
from lgmformula.inla.marginals.mixture import Mixture
from lgmformula.inla.posterior import Moments, Posterior
from lgmformula.mesh import Mesh
from lgmformula.parallel import Workers, single_blas_thread
from lgmformula.report import coefficients, groupwise, quantities, tables
from lgmformula.report.inference_data import to_arviz
from lgmformula.report.predicting import predictions, simulation
from lgmformula.report.printing.diagnostics import Diagnostics, diagnose
from lgmformula.report.printing.summary import Summary, brief, summarise

if TYPE_CHECKING:
    from lgmformula.model import LGM


class LGMResults:
    """A fitted model, as `LGM.fit` returns it. Everything is computed when it is first asked for.

    Tables have the columns ``mean``, ``sd``, ``lower``, ``median`` and ``upper``; the interval holds 95%.
    Each is a copy, which you may change.

    Attributes
    ----------
    model : LGM
        The model that was fitted.

    Examples
    --------
    >>> from lgmformula import LGM, datasets
    >>> results = LGM("weight ~ t + (1 + t | rat)", datasets.rats()).fit()
    >>> results.fixed["mean"].round(1).to_dict()
    {'Intercept': 242.7, 't': 6.2}
    """

    def __init__(self, model: "LGM", posterior: Posterior, moments: Moments, integration: str) -> None:
        self.model, self._design = model, model._design
        self._posterior, self._moments, self._integration = posterior, moments, integration
        self._kept_loo: dict[int, LeftOut] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        # Without the cached tables, and the factor that the posterior keeps.
        return type(self), (self.model, replace(self._posterior), self._moments, self._integration)

    def __repr__(self) -> str:
        return brief(self._design, self._posterior, self._moments, self._fixed).as_text()

    def _repr_html_(self) -> str:
        return brief(self._design, self._posterior, self._moments, self._fixed).as_html()

    @cached_property
    def _reweightable(self) -> "LGMResults":
        """A fit with enough points to reweight, where the user chose a scheme with too few."""
        evidence = self._posterior.evidence
        with Workers(evidence) as workers:
            return LGMResults(self.model, *fit(evidence, workers, "auto"), "auto")

    @property
    def _full(self) -> "LGMResults":
        return self if self._integration in ("auto", "grid") else self._reweightable

    @property
    def _integrated(self) -> Posterior:
        return self._full._posterior

    @cached_property
    def _coefficients(self) -> Mixture:
        return latent.coefficients(self._posterior, self._moments)

    @cached_property
    def _fixed(self) -> pd.DataFrame:
        return coefficients.fixed_table(self._design, self._posterior, self._coefficients)

    @cached_property
    def _random(self) -> dict[str, pd.DataFrame]:
        effects = tables.effect_tables(self._design, latent.effects(self._posterior, self._moments))
        return effects | coefficients.true_values(self._design, self._posterior, self._moments)

    @cached_property
    def _linear_predictor(self) -> pd.DataFrame:
        return self.predict(kind="link")

    @cached_property
    def _fittedvalues(self) -> pd.Series:
        return predictions.fitted_values(self._design, self._posterior, self._moments)

    def summary(self, scale: str = "sd") -> Summary:
        """The model, its estimates, every prior in force and the diagnostics, as text, HTML or LaTeX.

        Parameters
        ----------
        scale : {"sd", "precision"}, default "sd"
            How to report spreads: as standard deviations, or as R-INLA does.

        Examples
        --------
        >>> from lgmformula import LGM, datasets
        >>> results = LGM("weight ~ t + (1 | rat)", datasets.rats()).fit()
        >>> "Precision for rat" in results.summary(scale="precision").as_text()
        True
        """
        return summarise(self._design, self._posterior, self._moments, self._fixed, scale)

    @property
    def fixed(self) -> pd.DataFrame:
        """The coefficients."""
        return self._fixed.copy()

    @property
    def hyper(self) -> pd.DataFrame:
        """The hyperparameters, with spreads as standard deviations."""
        return tables.hyper_table(tables.reported_marginals(self._design, self._posterior, self._moments))

    @property
    def random(self) -> dict[str, pd.DataFrame]:
        """A table of effects for each term, by the term's name. That of an me() term has the true values."""
        return {name: table.copy() for name, table in self._random.items()}

    @property
    def meshes(self) -> dict[str, Mesh | None]:
        """The mesh of each term with ``model="spde"``, by name. It is None for a field that needs none."""
        return {name: term.mesh for name, term in self._design.terms.items() if isinstance(term, FieldTerm)}

    @property
    def linear_predictor(self) -> pd.DataFrame:
        """Each row's linear predictor, on the data's index. It holds offsets, but not the log exposure."""
        return self._linear_predictor.copy()

    @property
    def diagnostics(self) -> Diagnostics:
        """Whether the fit converged, how it was made, and any reasons to doubt it."""
        return diagnose(self._design, self._posterior)

    @property
    def params(self) -> pd.Series:
        """The coefficients' posterior means."""
        return self.fixed["mean"].rename(None)

    @property
    def bse(self) -> pd.Series:
        """The coefficients' posterior standard deviations."""
        return self.fixed["sd"].rename(None)

    @property
    def nobs(self) -> int:
        """The number of rows with a response."""
        return int(self._design.observed.sum())

    @property
    def fittedvalues(self) -> pd.Series:
        """The posterior mean of each row's expected response: a probability for binomial data."""
        return self._fittedvalues.copy()

    @property
    def resid(self) -> pd.Series:
        """The response, as a proportion for binomial data, less its fitted value."""
        return predictions.residuals(self._design, self._fittedvalues)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The coefficients' equal-tailed credible intervals, in columns 0 and 1 as in statsmodels.

        Examples
        --------
        >>> from lgmformula import LGM, datasets
        >>> LGM("weight ~ t + (1 | rat)", datasets.rats()).fit().conf_int(0.1).loc["t"].round(1).tolist()
        [6.1, 6.3]
        """
        return coefficients.intervals(self._design, self._posterior, self._coefficients, alpha)

    def cov_params(self) -> pd.DataFrame:
        """The coefficients' posterior covariance.

        Examples
        --------
        >>> from lgmformula import LGM, datasets
        >>> LGM("weight ~ t + (1 | rat)", datasets.rats()).fit().cov_params().shape
        (2, 2)
        """
        return coefficients.covariance(self._design, self._posterior, self._moments)

    def marginal(self, name: str) -> Marginal:
        """The posterior of a coefficient, a hyperparameter, an effect such as "rat[9]", or a contrast.

        Examples
        --------
        >>> from lgmformula import LGM, datasets
        >>> results = LGM("weight ~ t + (1 | rat)", datasets.rats()).fit()
        >>> bool(results.marginal("rat[9]").sf(0) > 0.99)
        True
        """
        return quantities.marginal(self._design, self._posterior, self._moments, name)

    def contrast(self, contrast: str | Mapping[str, float] | list[Any]) -> pd.DataFrame:
        """A table of linear combinations of coefficients and effects.

        Parameters
        ----------
        contrast : str, dict or list of those
            Text such as ``"a - b"``, or weights by name.

        Examples
        --------
        >>> from lgmformula import LGM, datasets
        >>> results = LGM("weight ~ t + (1 | rat)", datasets.rats()).fit()
        >>> results.contrast("Intercept + 7 * t")["mean"].round().to_dict()
        {'Intercept + 7 * t': 286.0}
        """
        return quantities.contrast_table(self._design, self._posterior, self._moments, contrast)

    def sample(self, n: int = 1000, *, seed: int | np.random.Generator | None = None) -> pd.DataFrame:
        """Joint posterior draws: a row each, with columns for the coefficients, hyperparameters and effects.

        Examples
        --------
        >>> from lgmformula import LGM, datasets
        >>> draws = LGM("weight ~ t + (1 | rat)", datasets.rats()).fit().sample(100, seed=1)
        >>> list(draws.columns[:5])
        ['Intercept', 't', 'family.sd', 'rat.sd', 'rat[1]']
        """
        return quantities.draws_frame(self._design, self._posterior, n, seed)

    def predict(
        self,
        new: Any = None,
        kind: str = "mean",
        *,
        part: str | None = None,
        times: Any = None,
        terms: Sequence[str] | None = None,
        above: Any = None,
        exposure: Any = None,
        trials: Any = None,
        offset: Any = None,
        se: Any = None,
        scale: Any = None,
    ) -> pd.DataFrame:
        """A table of predictions. New groups and later times get their full uncertainty.

        Parameters
        ----------
        new : DataFrame or mapping, optional
            The rows to predict. By default, those that were fitted.
        kind : {"mean", "link", "observation", "probability", "survival"}, default "mean"
            The expected response, the linear predictor (without the log exposure), a new observation, the
            probability of each ordered category, or that of surviving to each of ``times``.
        part : str, optional
            In a joint model, the part that the rows belong to. By default, the fitted rows of every part.
        times : array_like, optional
            For ``kind="survival"``. The table then has a row for each row and time, and a column ``time``.
        terms : list of str, optional
            Keep only these terms. ``"fixed"`` stands for the coefficients, offsets and exposure.
        above : float or array_like, optional
            Adds the column ``p_above``: the probability that the prediction exceeds this.
        exposure, trials, offset, se, scale : array_like, optional
            For a model that was given these as arrays, not as columns.

        Examples
        --------
        >>> from lgmformula import LGM, datasets
        >>> results = LGM("weight ~ t + (1 | rat)", datasets.rats()).fit()
        >>> results.predict({"t": [21, 21], "rat": [9, 31]})["sd"].round().tolist()
        [4.0, 15.0]
        """
        given = {"exposure": exposure, "trials": trials, "offset": offset, "se": se, "scale": scale}
        with single_blas_thread():
            return predictions.predict(
                self._design, self._posterior, self._moments, new, kind, given, terms, above, part, times
            )

    def simulate(
        self,
        n: int = 1000,
        new: Any = None,
        seed: int | np.random.Generator | None = None,
        *,
        part: str | None = None,
        exposure: Any = None,
        trials: Any = None,
        offset: Any = None,
        se: Any = None,
        scale: Any = None,
    ) -> pd.DataFrame:
        """Joint draws of new responses: a row for each draw, and a column for each row of the data.

        Rows in one draw share their effects, also those of new groups, times and places. Survival times are
        not censored. ``new`` and the arguments after it are as in `predict`.

        Examples
        --------
        >>> from lgmformula import LGM, datasets
        >>> results = LGM("weight ~ t + (1 | rat)", datasets.rats()).fit()
        >>> draws = results.simulate(500, {"t": [0, 7], "rat": [31, 31]}, seed=1)
        >>> draws.shape, bool(draws.corr().loc[0, 1] > 0.6)
        ((500, 2), True)
        """
        given = {"exposure": exposure, "trials": trials, "offset": offset, "se": se, "scale": scale}
        with single_blas_thread():
            return simulation.simulate(self._design, self._posterior, n, new, seed, given, part)

    @cached_property
    def _criteria(self) -> Criteria:
        with single_blas_thread():
            return information_criteria(self._posterior, self._moments)

    @property
    def dic(self) -> float:
        """The deviance information criterion. Smaller is better."""
        return self._criteria.dic

    @property
    def waic(self) -> float:
        """The widely applicable information criterion, on the scale of the deviance. Smaller is better."""
        return self._criteria.waic

    @property
    def log_marginal_likelihood(self) -> float:
        """log p(y). A flat prior counts as a density of 1, so compare only models that share theirs."""
        return self._posterior.log_marginal_likelihood

    def _left_out(self, max_refits: int, n_jobs: int | None, progress: bool | str) -> LeftOut:
        return quantities.left_out(
            self._design, self._integrated, self._kept_loo, max_refits, n_jobs, progress
        )

    def loo(
        self, *, max_refits: int = 20, n_jobs: int | None = None, progress: bool | str = "auto"
    ) -> pd.DataFrame:
        """Each row as the other rows predict it.

        Parameters
        ----------
        max_refits : int, default 20
            How many rows may be refitted where the shortcut is inaccurate. Any others are flagged.
        n_jobs, progress
            As in `LGM.fit`.

        Returns
        -------
        DataFrame
            ``cpo`` is the predictive density of the response, ``pit`` the probability of one no larger, and
            ``reliable`` whether those two can be trusted. A row without a response has neither.

        Examples
        --------
        >>> from lgmformula import LGM, datasets
        >>> LGM("weight ~ t + (1 | rat)", datasets.rats()).fit().loo()["reliable"].all().item()
        True
        """
        return quantities.loo_frame(self._design, self._left_out(max_refits, n_jobs, progress))

    def conflict(
        self,
        by: Any = None,
        *,
        method: str = "split",
        groups: Any = None,
        against: Callable[[Any], Any] | None = None,
        node: Any = None,
        splits: Mapping[Any, Split] | None = None,
        fdr: float = 0.1,
        adjust: str = "bh",
        unmask: bool = False,
        refit: bool | str = "auto",
        n_jobs: int | None = None,
        seed: int | None = 0,
        progress: bool | str = "auto",
    ) -> pd.DataFrame:
        """Test whether each group's own data agree with what the other groups predict for it.

        Parameters
        ----------
        by : str, list of str or array_like
            Any column of the data, several columns, or a label for each row. In a joint model, a column
            groups the rows of all the parts that have it, and ``"part"`` makes each part a group.
        method : {"split", "sampled", "calibrated", "auto"}, default "split"
            The test of Ferkingstad, Held and Rue (2017); the same without its normality assumption; a test
            that keeps its error rate for crossed groups and small counts; or for each group the first where
            it keeps its error rate and the third elsewhere, with a column ``method``.
        groups : list, optional
            Test only these.
        against : callable, optional
            From a group's label to the labels of the groups that it is compared with.
        node : str, optional
            A term, a coefficient or a contrast, to split in place of the linear predictor.
        splits : dict of Split, optional
            Any splits of the rows, by label, in place of ``by``.
        fdr : float, default 0.1
            The largest q-value that counts as a conflict.
        adjust : {"bh", "by", "holm"}, default "bh"
            Benjamini-Hochberg, Benjamini-Yekutieli, or Holm's control of the family-wise error.
        unmask : bool, default False
            Judge each group against the groups that are not flagged, and search for odd groups that hide
            each other. It costs a few fits.
        refit : "auto" or bool, default "auto"
            True refits every group, "auto" those where the shortcut is inaccurate; False only notes them.
        n_jobs, progress
            As in `LGM.fit`.
        seed : int, default 0
            For the methods that simulate.

        Returns
        -------
        DataFrame
            A row for each group: its label, ``n``, ``statistic``, ``df``, ``p_value``, ``q_value``,
            ``conflict``, ``prior_share`` and ``note``. A scalar node adds each side's mean and sd.

        Examples
        --------
        >>> from lgmformula import LGM, datasets
        >>> frame = LGM("weight ~ t + (1 + t | rat)", datasets.rats()).fit().conflict(by="rat")
        >>> frame.nsmallest(1, "p_value")["rat"].item()
        9
        """
        options = conflicts.read_options(self._design, method, fdr, adjust, refit, seed, n_jobs, progress)
        conflicts.check_unmask(unmask, splits)
        plan = conflicts.make_plan(self._design, by, groups, against, node, splits)
        if not unmask:
            return conflicts.conflict(self._design, self._integrated, plan, options)
        whole = plan if groups is None else conflicts.make_plan(self._design, by, None, against, node, None)
        return conflicts.unmasked(self._design, self._integrated, whole, plan, options)

    def cross_validate(
        self,
        by: Any,
        *,
        groups: Any = None,
        refit: bool | str = "auto",
        n_jobs: int | None = None,
        progress: bool | str = "auto",
    ) -> pd.DataFrame:
        """How well each group is predicted by the other groups. The arguments are as in `conflict`.

        Returns
        -------
        DataFrame
            A row for each group: its label; ``n``; ``elpd``, the log predictive density of all its rows
            together; ``elpd_rows``, the sum of its rows' own; and whether those are ``reliable``.

        Examples
        --------
        >>> from lgmformula import LGM, datasets
        >>> frame = LGM("weight ~ t + (1 + t | rat)", datasets.rats()).fit().cross_validate("rat")
        >>> list(frame.columns)
        ['rat', 'n', 'elpd', 'elpd_rows', 'reliable']
        """
        with single_blas_thread():
            return groupwise.cross_validation(
                self._design, self._integrated, by, groups, refit, n_jobs, progress
            )

    def influence(
        self,
        by: Any,
        names: str | Sequence[str] | None = None,
        *,
        groups: Any = None,
        refit: bool | str = "auto",
        n_jobs: int | None = None,
        progress: bool | str = "auto",
    ) -> pd.DataFrame:
        """The estimates without each group.

        ``names`` picks from the coefficients and the free hyperparameters. The other arguments are as in
        `conflict`.

        Returns
        -------
        DataFrame
            A row for each group and ``name``: the ``mean`` and ``sd`` without the group; ``shift``, that mean
            less the full fit's, in the full fit's sds; and whether those are ``reliable``.

        Examples
        --------
        >>> from lgmformula import LGM, datasets
        >>> frame = LGM("weight ~ t + (1 + t | rat)", datasets.rats()).fit().influence("rat", "t")
        >>> frame.nsmallest(1, "shift")["rat"].item()
        9
        """
        with single_blas_thread():
            estimates = pd.concat([self._full.fixed, self._full.hyper])
            return groupwise.influence(
                self._design, self._integrated, estimates, by, names, groups, refit, n_jobs, progress
            )

    def explain_conflict(self, by: Any, group: Any) -> pd.DataFrame:
        """One group's rows, with what each side expects of them, on the scale of the response.

        Returns
        -------
        DataFrame
            The rows' data, then ``observed``; each side's mean and 95% interval; ``std_difference``, within
            less between in standard deviations; and ``residual``, the observation's normal score under the
            between side. A constant ``std_difference`` points at the level, a trend at the slope, and one
            large ``residual`` at one observation.

        Examples
        --------
        >>> from lgmformula import LGM, datasets
        >>> results = LGM("weight ~ t + (1 + t | rat)", datasets.rats()).fit()
        >>> bool((results.explain_conflict("rat", 9)["std_difference"] > 2).all())
        True
        """
        with single_blas_thread():
            return explain(self._design, self._integrated, by, group)

    def sensitivity(
        self,
        power: float = 2.0,
        *,
        priors: str | Sequence[str] | None = None,
        names: str | Sequence[str] | None = None,
        refit: bool | str = "auto",
        n_jobs: int | None = None,
        progress: bool | str = "auto",
    ) -> pd.DataFrame:
        """How far the posterior moves when each prior is raised to a power (Kallioinen et al. 2023).

        Parameters
        ----------
        power : float, default 2
            Above 1 a prior is held more firmly, and below 1 less. At 2, the precision of a normal prior or
            the rate of a PC prior doubles.
        priors : str or list of str, optional
            Only these, by their keys in the summary. By default, all that are neither flat nor fixed.
        names : str or list of str, optional
            Only these coefficients and hyperparameters.
        refit : "auto" or bool, default "auto"
            True refits for every prior, "auto" where reweighting is inaccurate; False only marks those.
        n_jobs, progress
            As in `LGM.fit`.

        Returns
        -------
        DataFrame
            A row for each ``prior`` and ``name``. Under the power, it has this ``mean`` and ``sd``; ``shift``
            is the change of mean in the fit's sds, and ``reliable`` whether those can be trusted.
            ``prior_sensitivity`` and ``likelihood_sensitivity`` are the paper's, and matter from 0.05.
            ``p_value`` is small if the data contradict the prior, and ``conflict`` marks where they do and
            the prior matters.

        Examples
        --------
        >>> from lgmformula import LGM, datasets, priors
        >>> model = LGM("weight ~ t + (1 | rat)", datasets.rats(), priors={"t": priors.Normal(5, 0.2)})
        >>> frame = model.fit().sensitivity()
        >>> frame.query("conflict and name == 't'")[["prior", "shift"]].round(1).values.tolist()
        [['t', -1.7]]
        """
        return sensitivity(self._design, self._integrated, power, priors, names, refit, n_jobs, progress)

    def to_arviz(self, draws: int = 1000, seed: int | np.random.Generator | None = 0) -> Any:
        """Labelled posterior draws, the pointwise log likelihood and the observed data, for ArviZ.

        Parameters
        ----------
        draws : int, default 1000
            The length of each of four "chains". The draws are independent.
        seed : int, default 0

        Returns
        -------
        InferenceData, or from ArviZ 1.0 a DataTree

        Examples
        --------
        >>> from lgmformula import LGM, datasets
        >>> LGM("weight ~ t + (1 | rat)", datasets.rats()).fit().to_arviz(100).posterior["rat"].shape
        (4, 100, 30)
        """
        return to_arviz(self._design, self._posterior, draws, seed)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, all its data and the posterior to a file, for `lgmformula.load`.

        The file holds no code and no pickle. If saving fails, a file that was there is left as it was.

        Examples
        --------
        >>> import tempfile
        >>> from lgmformula import LGM, datasets
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     LGM("weight ~ t + (1 | rat)", datasets.rats()).fit().save(f"{folder}/rats.lgm")
        """
        from lgmformula import storage

        storage.write(storage.Fit(self._design, self._posterior, self._moments, self._integration), path)

"""Several fits side by side, by how well each predicts rows or groups that it has not seen."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from lgmformula._typing import Floats, Ints
from lgmformula.criticism.common_scale import Aligned, align
from lgmformula.criticism.conflict.groups import Grouping
from lgmformula.errors import DataError, ModelError, warn
from lgmformula.results import LGMResults


def compare(
    fits: Mapping[Any, LGMResults],
    by: Any = None,
    *,
    max_refits: int = 20,
    n_jobs: int | None = None,
    progress: bool | str = "auto",
) -> pd.DataFrame:
    """Rank fits of the same responses by their expected log predictive density.

    A response that the formula transforms, such as ``log(y)``, is put back on the scale of its column. Fits
    of other rows or responses are refused.

    Parameters
    ----------
    fits : dict of LGMResults
        By name.
    by : str, list of str or array_like, optional
        The groups to leave out, as in `LGMResults.conflict`, in the first fit's data. By default, single
        rows.
    max_refits : int, default 20
        For single rows, as in `LGMResults.loo`.
    n_jobs, progress
        As in `LGM.fit`.

    Returns
    -------
    DataFrame
        Indexed by name, the best first: ``elpd``; ``elpd_diff``, that less the best one's; ``se_diff``, the
        standard error of that difference; and ``waic`` and ``dic``, of which smaller is better.

    Examples
    --------
    >>> from lgmformula import LGM, compare, datasets
    >>> formulas = {"levels": "weight ~ t + (1 | rat)", "lines": "weight ~ t + (1 + t | rat)"}
    >>> fits = {name: LGM(formula, datasets.rats()).fit() for name, formula in formulas.items()}
    >>> compare(fits, by="rat")["elpd_diff"].round().to_dict()
    {'lines': 0.0, 'levels': -19.0}
    """
    if (
        not isinstance(fits, Mapping)
        or not fits
        or not all(isinstance(each, LGMResults) for each in fits.values())
    ):
        raise ModelError('compare takes a dict of fitted models, such as {"plain": first, "rich": second}.')
    aligned = align({name: results._design for name, results in fits.items()})
    first, codes, unit = next(iter(fits)), None, "row"
    if by is not None:
        grouping = Grouping(fits[first]._design, by)
        codes, unit = grouping.codes[aligned[first].rows], " and ".join(map(str, grouping.labels.columns))
    elpd = np.array(
        [_pointwise(fits[name], aligned[name], codes, max_refits, n_jobs, progress) for name in fits]
    )
    if not (known := np.isfinite(elpd).all(axis=0)).any():
        raise DataError(f"No {unit} can be predicted from the rest by all the models.")
    if not known.all():
        warn(
            f"Some model cannot predict {np.count_nonzero(~known):,} of the {len(known):,}, so elpd leaves "
            "those out."
        )
    elpd = elpd[:, known]
    gaps, count = elpd - elpd[elpd.sum(axis=1).argmax()], elpd.shape[1]
    jacobians = np.array([each.log_jacobian.sum() for each in aligned.values()])
    table = {
        "elpd": elpd.sum(axis=1),
        "elpd_diff": gaps.sum(axis=1),
        "se_diff": np.sqrt(count * gaps.var(axis=1, ddof=1)) if count > 1 else np.nan,
        "waic": [results.waic for results in fits.values()] - 2 * jacobians,
        "dic": [results.dic for results in fits.values()] - 2 * jacobians,
    }
    frame = pd.DataFrame(table, pd.Index(list(fits), name="model", tupleize_cols=False))
    frame = frame.sort_values("elpd", ascending=False, kind="stable")
    frame.attrs["left_out"] = unit
    return frame


def _pointwise(
    results: LGMResults, aligned: Aligned, codes: Ints | None, max_refits: int, n_jobs: Any, progress: Any
) -> Floats:
    """The elpd of each row, or of each group in ``codes``, on the common scale."""
    if codes is None:
        found = results._left_out(max_refits, n_jobs, progress)
        return found.log_cpo[aligned.rows] + aligned.log_jacobian
    # Rows in no group stay in every fit.
    labels, groups = np.full(len(results._design.index), -1), np.unique(codes[codes >= 0])
    labels[aligned.rows] = codes
    frame = results.cross_validate(labels, groups=groups, n_jobs=n_jobs, progress=progress)
    return frame["elpd"].to_numpy() + np.bincount(codes + 1, aligned.log_jacobian)[groups + 1]

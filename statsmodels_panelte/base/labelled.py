"""statsmodels' tests and intervals, with pandas output."""

from __future__ import annotations

import re
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults, Model, Results
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from ..inference import hypotheses, ranks
from ..inference.covariance import Covariance
from ..support.errors import PanelDataError, listing
from ..support.options import inapplicable, number
from ..support.types import Array, Hypothesis


class LabelledResults(LikelihoodModelResults):
    """Inference from a Series of `params` and the array `cov_params_default`."""

    _covariance: Covariance

    def __init__(self, model: Model, params: pd.Series, use_t: bool) -> None:
        # LikelihoodModelResults would add a `scale` of 1, whatever the model.
        Results.__init__(self, model, params)
        self.use_t = use_t

    def _plain(self, contrasts: Array | None = None) -> LikelihoodModelResults:
        """Return statsmodels' own results on bare arrays, as its tests expect.

        They have the degrees of freedom of `contrasts`, or of the parameters.
        """
        plain = LikelihoodModelResults(
            self.model, self.params.to_numpy(), use_t=self.use_t
        )
        plain.cov_params_default = self.cov_params_default
        plain.df_resid = self.df_resid
        plain.df_resid_inference = self.df_resid_inference
        if self._covariance.effective_df is not None:
            df = np.asarray(hypotheses.degrees(self._covariance, contrasts))
            plain.df_resid_inference = df.item() if df.size == 1 else df
        return plain

    @property
    def df_inference(self) -> pd.Series:
        """The degrees of freedom of each parameter's t test; infinite for a z test."""
        df = self._plain().df_resid_inference if self.use_t else np.inf
        return pd.Series(df, self.params.index, dtype=float, name="df")

    @cached_property
    def bse(self) -> pd.Series:
        """The standard errors."""
        return pd.Series(
            np.sqrt(self.cov_params_default.diagonal().clip(0)), self.params.index
        )

    @property
    def tvalues(self) -> pd.Series:
        """Each parameter over its standard error."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values."""
        if self._covariance.ranked:
            ranked = self.t_test(np.eye(len(self.params)))
            return pd.Series(np.ravel(ranked.pvalue), self.params.index)
        return pd.Series(self._plain().pvalues, self.params.index)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return confidence intervals that cover with probability ``1 - alpha``."""
        ranked = self._covariance.ranked
        tests = self.t_test(np.eye(len(self.params))) if ranked else self._plain()
        bounds = tests.conf_int(number("alpha", alpha, 0, 1, strict=True))
        return pd.DataFrame(bounds.reshape(-1, 2), self.params.index)

    def cov_params(self, *args: Any, **kwargs: Any) -> Any:
        """Return the covariance: labelled, or as statsmodels' arguments transform it."""
        inapplicable(
            "to a covariance that is already scaled", scale=kwargs.get("scale")
        )
        if (column := kwargs.get("column")) is not None and np.asarray(
            column
        ).dtype.kind in "OU":
            return self.cov_params().loc[column, column]
        if args or kwargs:
            return self._plain().cov_params(*args, **kwargs)
        return pd.DataFrame(
            self.cov_params_default, self.params.index, self.params.index
        )

    def t_test(
        self,
        r_matrix: Hypothesis,
        cov_p: Array | None = None,
        use_t: bool | None = None,
    ) -> ContrastResults:
        """Test each linear hypothesis, given as in statsmodels: ``"a = 2 * b"``."""
        constraint = hypotheses.constraint(r_matrix, list(self.params.index))
        test = self._plain(constraint[0]).t_test(
            constraint, None if cov_p is None else np.asarray(cov_p), use_t
        )
        draws = self._covariance.placebos_of(constraint[0])
        if draws is None or cov_p is not None:
            return test
        gaps = np.ravel(test.effect) - constraint[1].ravel()
        return ranks.RankedContrasts(test, gaps, draws)

    def wald_test(
        self,
        r_matrix: Hypothesis,
        cov_p: Array | None = None,
        invcov: Array | None = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> ContrastResults:
        """Test linear hypotheses jointly, given as in statsmodels: ``"a = b = 0"``."""
        matrix, values = hypotheses.constraint(r_matrix, list(self.params.index))
        cov = self.cov_params_default if cov_p is None else np.asarray(cov_p)
        if invcov is None:
            # statsmodels inverts without scaling, which can lose a restriction.
            spread = np.sqrt(np.einsum("ij,jk,ik->i", matrix, cov, matrix).clip(0))[
                :, None
            ]
            spread[spread == 0] = 1
            matrix, values = matrix / spread, values / spread
        test = self._plain(matrix[:1]).wald_test(
            (matrix, values), cov, invcov, use_f, df_constraints, scalar
        )
        draws = self._covariance.placebos_of(matrix)
        if draws is not None and cov_p is None and invcov is None:
            gaps = matrix @ self.params.to_numpy() - values.ravel()
            test.pvalue = np.float64(ranks.joint_pvalue(gaps, draws))
        effective_df = self._covariance.effective_df
        if effective_df is None or test.distribution != "F":
            return test
        count = int(test.df_num)
        return hypotheses.hotelling(
            test.fvalue * count, count, effective_df.joint(matrix)
        )

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Array]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test each term's parameters jointly, such as the dummies of a categorical.

        Parameters
        ----------
        skip_single : bool
            Leave out the terms with one parameter.
        extra_constraints : list of (str, hypothesis), optional
            Further rows, each with its name.
        combine_terms : list of str, optional
            For each, a further row that tests all the terms whose names contain it.
        scalar : bool
            As in `wald_test`.

        Returns
        -------
        WaldTestResults
            Its ``table`` has a row for each test.
        """
        terms, picks = self._term_of_each(), np.eye(len(self.params))
        tests = [(term, picks[terms == term]) for term in terms.unique()]
        tests = [test for test in tests if len(test[1]) > skip_single]
        for part in (
            [combine_terms] if isinstance(combine_terms, str) else combine_terms or ()
        ):
            chosen = terms.str.contains(part, regex=False)
            chosen |= self.params.index.str.contains(part, regex=False)
            if not chosen.any():
                raise PanelDataError(
                    f"`combine_terms` has {part!r}, which is in no term's name. The terms "
                    f"are {listing(terms.unique(), 20)}."
                )
            tests.append((part, picks[chosen]))
        tests += extra_constraints or []
        found = [self.wald_test(hypothesis, scalar=scalar) for _, hypothesis in tests]
        columns = ["statistic", "pvalue", "df_constraint", *["df_denom"] * self.use_t]
        rows = [
            [t.statistic, t.pvalue]
            + ([int(t.df_num), t.df_denom] if self.use_t else [int(t.df_denom)])
            for t in found
        ]
        table = pd.DataFrame(rows, [name for name, _ in tests], columns)
        return WaldTestResults(None, "F" if self.use_t else "chi2", None, table=table)

    def _term_of_each(self) -> pd.Index:
        """Put its term in place of the column that each parameter's name holds."""
        terms = self.model._terms
        if not terms:
            return self.params.index
        columns = "|".join(map(re.escape, sorted(terms, key=len, reverse=True)))
        pattern = re.compile(rf"(?<![\w.])(?:{columns})(?![\w.])")
        return self.params.index.map(
            lambda name: pattern.sub(lambda match: terms[match[0]], name, count=1)
        )

    def t_test_pairwise(self, *args: object, **kwargs: object) -> NoReturn:
        """Refuse: statsmodels' version needs a formula of its own kind."""
        raise hypotheses.NotAvailable(
            "t_test_pairwise is not offered. Name the pairs in t_test('a = b, a = c')."
        )

"""The options ``bias_correction`` and ``bias_lags`` of `fe` and `feglm`."""

from dataclasses import dataclass, replace

from ....panel.data import Panel
from ....panel.needs import Needs
from ....support.errors import PanelDataError, listing
from ....support.options import choice, inapplicable, integer
from ....support.storage import Stored


@dataclass(frozen=True)
class BiasCorrection(Stored):
    """A checked choice of correction.

    Attributes
    ----------
    kind : {"analytical", "jackknife"}
        Subtract an estimate of the bias, or extrapolate from halves of the panel.
    lags : int or None
        For "analytical", the number of past errors that may move the regressors. It is
        None until `for_panel` has chosen the default.
    """

    kind: str
    lags: int | None

    @classmethod
    def read(cls, kind: str | None, lags: int | None) -> "BiasCorrection | None":
        """Check the options; return None if no correction is wanted."""
        if kind is not None:
            kind = choice("bias_correction", kind, ("analytical", "jackknife"))
        if kind != "analytical":
            inapplicable("without bias_correction='analytical'", bias_lags=lags)
        if kind is None:
            return None
        return cls(kind, None if lags is None else integer("bias_lags", lags, 0))

    @property
    def follows_periods(self) -> bool:
        """Whether the correction needs each unit's rows in the order of time."""
        return self.kind == "jackknife" or bool(self.lags)

    @property
    def label(self) -> str:
        """The correction, for the summary's header."""
        return self.kind if self.lags is None else f"{self.kind}, L = {self.lags}"

    def needing(self, needs: Needs) -> Needs:
        """Add to a model's needs those of the correction."""
        if not self.follows_periods:
            return needs
        return replace(needs, method=f"{needs.method}'s bias correction", time="lags")

    def for_panel(self, panel: Panel, binary: bool) -> "BiasCorrection":
        """Refuse a model that the correction does not fit, and choose the default lags.

        `binary` says that the model is a logit or a probit, in which every effect biases
        the slopes. In the linear and Poisson models only the unit's effect does.
        """
        chosen = self
        if self.kind == "analytical" and self.lags is None:
            chosen = replace(self, lags=int(bool(panel.built_from_outcome(panel.x))))
        if obstacle := chosen.obstacle(panel, binary):
            raise PanelDataError(f"bias_correction={self.kind!r} {obstacle}")
        return chosen

    def obstacle(self, panel: Panel, binary: bool) -> str:
        """Say why this model cannot be corrected; empty if it can."""
        names = [effect.name for effect in panel.effects]
        if panel.third is not None:
            return "does not apply to 2SLS. Remove it; for a lagged outcome, use dpd."
        if not names or (
            "unit" not in panel.roles and (self.follows_periods or not binary)
        ):
            return "needs unit effects. Name the unit after the bar: 'y ~ d | id'."
        if any(effect.slopes is not None for effect in panel.effects):
            return "does not allow for slopes after the bar. Remove the brackets."
        if binary and len(names) > 2:
            return (
                f"is for one or two effects, and the model has {listing(names)}. Write "
                "those with few levels as C() terms before the bar."
            )
        if binary and self.kind == "jackknife" and "other" in panel.roles:
            return (
                "halves the rows of unit and period effects only, and the model has "
                f"{names[panel.roles.index('other')]!r}. Use 'analytical'."
            )
        if self.lags and self.lags >= (most := panel.unit.counts.max()) - 1:
            return (
                f"with bias_lags={self.lags} needs units of more than {self.lags + 1} rows, "
                f"and the longest has {most}. Use fewer lags, or a longer panel."
            )
        return ""

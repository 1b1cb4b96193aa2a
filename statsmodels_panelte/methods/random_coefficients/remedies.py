"""The bandwidths and formulas that `crc`'s messages recommend, found from the data."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...panel.data import Panel
from ...panel.rewriting import formula_with, term_texts
from ...support.cautions import Cure
from ...support.types import Array
from .bandwidths import Determinants, default_bandwidth, is_stayer, share_bandwidth
from .matrices import moving_with_treatment
from .options import SlopeOptions

#: A bandwidth that trims this share of the units that move draws a warning.
MANY_TRIMMED = 0.5
#: So does an average in which a few movers carry more than this share of the noise.
DOMINANT_SHARE = 0.5
#: If it can, a recommended bandwidth leaves them at most this much above an even share.
_SPREAD_SHARE = 0.25
_FURTHER_SHARES = np.array([0.01, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4])


def _rounded_up(value: float) -> float:
    """Round a positive number up to two significant digits."""
    step = 10 ** (np.floor(np.log10(value)) - 1)
    return float(f"{np.ceil(value / step) * step:.2g}")


def noisiest_movers(noise: Array, percent: bool) -> tuple[int, float]:
    """Return how many movers count as a few, and the noisiest few's share of the `noise`.

    A few are five, or a tenth of the movers if that is less. With `percent`, they are a
    hundredth if that is more.
    """
    few = max(min(5, len(noise) // 10), len(noise) // 100 * percent)
    return few, few and float(np.partition(noise, -few)[-few:].sum() / noise.sum())


@dataclass
class Remedies:
    """Finds the options that would remove a fault. A method returns None if there are none.

    `units` are those of the whole frame. `panel` gives only the formula's terms.
    """

    units: Determinants
    panel: Panel
    options: SlopeOptions

    @cached_property
    def _sizes(self) -> Array:
        """The absolute determinants that are not zero, in order."""
        determinant = self.units.determinant
        return np.sort(np.abs(determinant[determinant != 0]))

    def trimmed(self, bandwidth: float) -> float:
        """Return the share of the units that move which a bandwidth makes stayers."""
        moving = self.units.shares * (self.units.determinant != 0)
        return float(
            moving @ is_stayer(self.units.determinant, bandwidth) / moving.sum()
        )

    def _with(self, bandwidth: float) -> Cure:
        if self.options.trim is None:
            return Cure(bandwidth=bandwidth)
        return Cure(bandwidth=bandwidth, trim=None)

    def more_stayers(self, count: int) -> Cure | None:
        """Widen the band to hold `count` units that move a little, or twice that if it can."""
        for wanted in (2 * count, count):
            if wanted <= len(self._sizes):
                bandwidth = _rounded_up(self._sizes[wanted - 1])
                if self.trimmed(bandwidth) < MANY_TRIMMED:
                    return self._with(bandwidth)
        return None

    def more_movers(self, count: int) -> Cure | None:
        """Narrow the band to leave about twice `count` movers, and as many stayers."""
        if len(self._sizes) < 4 * count:
            return None
        bandwidth = _rounded_up(self._sizes[-2 * count - 1])
        return (
            self._with(bandwidth) if np.sum(self._sizes > bandwidth) >= count else None
        )

    def fewer_trimmed(self) -> Cure:
        """Narrow the band to the default, or if that is wide too, to a fifth of the movers."""
        fifth = self._sizes[len(self._sizes) // 5]
        bandwidths = (default_bandwidth(self.units), fifth, 0.0)
        rounded = (float(f"{bandwidth:.2g}") for bandwidth in bandwidths)
        return self._with(next(h for h in rounded if self.trimmed(h) < MANY_TRIMMED))

    def larger_trim(self) -> Cure:
        """Raise `trim` to reach a twentieth of the movers, or remove it if that trims none."""
        exact = self.units.shares @ (self.units.determinant == 0)
        trim = float(np.ceil(1000 * (exact + 0.05 * (1 - exact))) / 1000)
        trims = trim < 1 and share_bandwidth(self.units, trim) > 0
        return Cure(trim=trim if trims else None)

    def spread_noise(self, stayers: Array, noise: Array) -> tuple[Cure, float] | None:
        """Find the least further trimming after which no few movers carry the average.

        Returns the cure, and the share of the units that move which it trims. It depends
        on the regressors and the weights alone, so choosing it does not bias a test.
        """
        sizes = np.abs(self.units.determinant[~stayers])
        best, lowest = None, DOMINANT_SHARE
        for size in np.quantile(sizes, _FURTHER_SHARES):
            bandwidth = _rounded_up(size)
            if (trimmed := self.trimmed(bandwidth)) >= MANY_TRIMMED:
                break
            left = noise[~is_stayer(self.units.determinant, bandwidth)]
            few, share = noisiest_movers(left, percent=True)
            if few and share < lowest:
                best, lowest = (self._with(bandwidth), trimmed), share
            if best and lowest <= few / len(left) + _SPREAD_SHARE:
                break
        return best

    def common_controls(self) -> Cure | None:
        """Move the terms that do not read the treatment behind the second bar."""
        panel, options = self.panel, self.options
        if options.estimand == "all" or options.bandwidth == "cv":  # both need T = p
            return None
        own, texts = (
            {panel.x.terms[0], *moving_with_treatment(panel)},
            term_texts(panel.x),
        )
        if not (controls := [text for term, text in texts.items() if term not in own]):
            return None
        kept = [text for term, text in texts.items() if term in own]
        third = [*controls, *term_texts(panel.third).values()]
        # A bandwidth is in the units of the old determinant, and a share counts its zeros.
        given = {"bandwidth": options.bandwidth, "trim": options.trim}
        removed = {name: None for name, value in given.items() if value is not None}
        return Cure(formula=formula_with(panel, kept, third), **removed)

"""Inputs that draw each caution with a cure. Every file here has a list `EXAMPLES`."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field

from statsmodels_panelte.support.cautions import Kind, held_warnings


@dataclass
class Example:
    """A call that draws one kind of caution.

    `data` is a function that returns the frame. `then` is called on the results, for a
    caution that a method of theirs issues. `failing` gives, by the name of a cure's first
    option, the reason why that cure is known not to work.
    """

    kind: Kind
    model: Callable
    formula: str
    data: Callable
    options: dict = field(default_factory=dict)
    fit: dict = field(default_factory=dict)
    then: Callable | None = None
    failing: dict = field(default_factory=dict)

    def cautions(self, cure=None):
        """Fit, with a cure's options if one is given, and list the cautions of the kind."""
        of_fit = inspect.signature(self.model.__self__.fit).parameters
        options, fit = {"formula": self.formula, **self.options}, dict(self.fit)
        for name, value in cure.options.items() if cure else ():
            chosen = fit if name in of_fit or name in fit else options
            chosen[name] = value
            if value is None:
                del chosen[name]
        with held_warnings() as found:
            results = self.model(data=self.data(), **options).fit(**fit)
            if self.then:
                self.then(results)
        return [caution for caution in found if caution.is_a(self.kind)]

"""Writing the name of a column as it must appear in a formula."""

import keyword
import re


def quote(name: str) -> str:
    """Put a column's name in backticks, unless it is a valid Python name."""
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`"


def written(name: str) -> str:
    """Quote a column's name, but leave a call such as ``np.log(x)`` as it is."""
    return name if re.fullmatch(r"[\w.]+\(.*\)", name) else quote(name)

"""What is wrong with a model that only a run can show."""

import math

from mckendrick.errors import InputError
from mckendrick.system.system import Link


def negative_rate(link: Link, people: float, time: float) -> InputError:
    """`people` are those whom the wrong rate would have moved since `time`."""
    what = "negative" if math.isfinite(people) else "undefined or infinite"
    return InputError(
        f"{link.label} turns {what} at about t = {time:.4g}",
        "It must stay finite and 0 or more: write max(0, ...), or guard it with where.",
        link.place,
    )

"""The types that every stage shares."""

from typing import Any, Literal

from numpy.typing import NDArray

Array = NDArray[Any]
Label = int | float | str
OutcomeKind = Literal["continuous", "binary", "risk"]

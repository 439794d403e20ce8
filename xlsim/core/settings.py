"""Base of the frozen dataclasses that describe an array or a part of a channel."""

import dataclasses
from typing import Any, Self


@dataclasses.dataclass(frozen=True)
class Settings:
    """Immutable values that Keras can save, though they do not import it."""

    def get_config(self) -> dict[str, Any]:
        return dataclasses.asdict(self)

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        return cls(**config)

    def _store(self, **checked: Any) -> None:
        """Replace fields by their checked values, from ``__post_init__``."""
        for name, value in checked.items():
            object.__setattr__(self, name, value)

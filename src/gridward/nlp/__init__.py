"""The interior-point method and its KKT systems. Knows nothing of grids.

Only `minimize` and its result are public.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gridward.nlp.minimization import MinimizeResult, minimize

__all__ = ["MinimizeResult", "minimize"]


def __getattr__(name: str) -> Any:
    """Import an export on first use, so that `import gridward.nlp` does not load Numba."""
    if name not in __all__:
        raise AttributeError(f"module 'gridward.nlp' has no attribute {name!r}")
    return getattr(importlib.import_module("gridward.nlp.minimization"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})

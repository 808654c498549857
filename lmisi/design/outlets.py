"""Sockets for the ways out of a result: saving and plotting.

Those live in the layer above, which this one may not import. So they plug themselves in here
when `lmisi` is imported: "save", "plot" and "html" take a Design, and "plot_front" a Front.
"""

from collections.abc import Callable
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])

_plugged: dict[str, Callable[..., Any]] = {}


def supplies(name: str) -> Callable[[Function], Function]:
    """Decorate the function that does the work of the outlet `name`."""

    def plug(function: Function) -> Function:
        _plugged[name] = function
        return function

    return plug


def outlet(name: str) -> Callable[..., Any]:
    """Return the function that was plugged in as `name`."""
    return _plugged[name]

"""Keywords that a dataclass defines once, and several functions take."""

import inspect
import re
from collections.abc import Callable, Collection
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])


def spelled_out(
    options: type, names: Collection[str], *, takes_others: bool = False
) -> Callable[[Function], Function]:
    """Put these fields of `options` in a function's or a class's signature and docstring.

    The function receives them as `**options`. Their text is what follows "Options:" in the class's docstring.
    """
    fields = inspect.signature(options).parameters
    added = [fields[name].replace(kind=inspect.Parameter.KEYWORD_ONLY) for name in names]
    entries = re.split(r"\n(?=    \w)", (inspect.getdoc(options) or "").partition("Options:\n")[2])
    described = [entry for entry in entries if re.split("[,:]", entry)[0].strip() in names]

    def decorate(function: Function) -> Function:
        called = vars(function)["__init__"] if inspect.isclass(function) else function
        signature = inspect.signature(called)
        *own, others = signature.parameters.values()
        parameters = [*own, *added, *([others] if takes_others else [])]
        vars(called)["__signature__"] = signature.replace(parameters=parameters)
        function.__doc__ = "\n".join([inspect.getdoc(function) or "", "", "Options:", *described])
        return function

    return decorate

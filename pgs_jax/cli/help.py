"""A command's short help: the flags that most users need, and the names of the rest."""

import ast
import dataclasses
import inspect
import textwrap
from collections.abc import Iterator
from functools import cache
from itertools import pairwise
from typing import Any, get_type_hints

_WIDTH, _COLUMN = 100, 28


def short_help(name: str, command: Any) -> str:
    """Of a module with `Flags`, its arguments' `USAGE`, and its `COMMON` flags with their values' names."""
    described, own = dict(_flags(command.Flags)), field_help(command.Flags)
    first = next(iter(own))
    described.pop(_spelt(first), None)
    arguments = command.USAGE.partition(" -o ")
    rows = [(arguments[0], own[first]), (f"-o, --output {arguments[2]}", described.pop("--output", ""))]
    rows += [(usage, described.pop(usage.split()[0])) for usage in command.COMMON]
    lines = [
        f"usage: pgs {name} {command.USAGE} [flags]",
        "",
        textwrap.fill(command.Flags.__doc__, _WIDTH),
        "",
    ]
    for usage, text in rows:
        if text:
            start = f"  {usage} ".ljust(_COLUMN)
            lines.append(textwrap.fill(text, _WIDTH, initial_indent=start, subsequent_indent=" " * _COLUMN))
    rest = textwrap.fill(
        " ".join(described), _WIDTH, initial_indent="  ", subsequent_indent="  ", break_on_hyphens=False
    )
    return "\n".join([*lines, "", f"More flags, which `pgs {name} --help-all` explains:", rest])


@cache
def field_help(container: type) -> dict[str, str]:
    """The docstring under each field of a dataclass and its bases."""
    found = {}
    for base in container.__mro__[-2::-1]:
        body: Any = ast.parse(textwrap.dedent(inspect.getsource(base))).body[0]
        for entry, below in pairwise(body.body):
            if isinstance(entry, ast.AnnAssign) and isinstance(below, ast.Expr):
                found[ast.unparse(entry.target)] = " ".join(ast.literal_eval(below.value).split())
    return found


def _flags(container: type) -> Iterator[tuple[str, str]]:
    try:
        texts = field_help(container)
    except OSError:  # a class that was put together has no source
        texts = {}
    hints = get_type_hints(container)
    for entry in dataclasses.fields(container):
        if dataclasses.is_dataclass(hints[entry.name]):
            yield from _flags(hints[entry.name])  # type: ignore[arg-type]
        else:
            yield _spelt("no_" * (entry.default is True) + entry.name), texts.get(entry.name, "")


def _spelt(name: str) -> str:
    return "--" + name.replace("_", "-")

"""A description of the public interface, to compare with that of a release."""

import contextlib
import dataclasses
import inspect
import io
import json
import re
import typing

import pgs_jax as pgs
from pgs_jax.cli.main import COMMANDS, main


def _arguments(function):
    def default(value):
        plain = isinstance(value, bool | int | float | str | tuple | None)
        return "required" if value is inspect.Parameter.empty else repr(value) if plain else "optional"

    return [
        [p.name, p.kind.name, default(p.default)] for p in inspect.signature(function).parameters.values()
    ]


def _choices(annotation):
    if typing.get_origin(annotation) is typing.Literal:
        return list(typing.get_args(annotation))
    return [choice for part in typing.get_args(annotation) for choice in _choices(part)]


def _help(command):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main([command, "--help-all"])
    return text.getvalue()


def surface():
    """Signatures, members of classes, choices of settings and flags of commands, each by name."""
    found = {"signatures": {}, "offers": {}}
    names = {name: getattr(pgs, name) for name in pgs.__all__}
    for name, module in list(names.items()):
        if inspect.ismodule(module):
            names |= {f"{name}.{member}": getattr(module, member) for member in module.__all__}
    for name, item in sorted(names.items()):
        if inspect.ismodule(item) or (inspect.isclass(item) and issubclass(item, Exception | int)):
            found["offers"][name] = [base.__name__ for base in getattr(item, "__mro__", ())]
            continue
        found["signatures"][name] = _arguments(item)
        if dataclasses.is_dataclass(item):
            members = {key: value for key, value in inspect.getmembers(item) if not key.startswith("_")}
            found["offers"][name] = sorted({*members, *item.__dataclass_fields__})
            methods = {key: value for key, value in members.items() if inspect.isfunction(value)}
            found["signatures"] |= {f"{name}.{key}": _arguments(value) for key, value in methods.items()}
            for field in dataclasses.fields(item):
                if choices := _choices(field.type):
                    found["offers"][f"{name}.{field.name}"] = choices
    for command in COMMANDS:
        usage = re.findall(r"^[│ ] (-[\w-]+(?: [^\s,]+)?(?:, --[\w-]+)?)", _help(command), re.MULTILINE)
        found["offers"][f"pgs {command}"] = sorted(
            set(re.findall(r"(?<![\w-])--?[a-z][\w-]*", " ".join(usage)))
        )
    return found


if __name__ == "__main__":
    parts = [
        f' "{part}": {{\n'
        + ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in rows.items())
        + "\n }"
        for part, rows in surface().items()
    ]
    print("{\n" + ",\n".join(parts) + "\n}")

"""Markup comes from the Jinja templates in `assets`. They escape every string that is not `Markup`."""

import base64
import re
from typing import Any

import jinja2
from markupsafe import Markup

_templates = jinja2.Environment(
    loader=jinja2.PackageLoader("pgs_jax.report", "assets"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
# XML has no way to write most control characters.
_templates.filters["legal"] = lambda text: re.sub("[\x00-\x1f\ud800-\udfff]", " ", text)
_templates.filters["base64"] = lambda content: base64.b64encode(content).decode()


def render(template: str, **values: Any) -> Markup:
    return Markup(_templates.get_template(template).render(values))


def element(name: str, *arguments: Any) -> Markup:
    """One of the macros of elements.html."""
    return getattr(_templates.get_template("elements.html").module, name)(*arguments)


def joined(*parts: Markup) -> Markup:
    return Markup().join(parts)

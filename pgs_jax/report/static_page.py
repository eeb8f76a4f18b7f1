"""A page of text and figures, with no script, that needs no network and no other file."""

import base64
import datetime
import io
from html import escape
from importlib.metadata import version
from string import Template
from typing import Any

from matplotlib.figure import Figure

from pgs_jax.io.atomic import PathLike, atomic_output
from pgs_jax.report.page import asset, definitions


def write_page(
    path: PathLike, title: str, source: str | None, input_name: str, sections: dict[str, str], method: str
) -> None:
    """`sections` is HTML by heading. All else is plain text."""
    page = Template(asset("static.html")).substitute(
        title=escape(title),
        source=escape(source or "displacement data"),
        version=escape(version("pgs-jax")),
        style=asset("page.css"),
        about=definitions({"Input": input_name, "Report date": datetime.date.today().isoformat()}),
        sections="\n".join(
            f"<section><h2>{escape(name)}</h2>{body}</section>" for name, body in sections.items()
        ),
        method=escape(method.strip()),
    )
    with atomic_output(path) as scratch:
        scratch.write_text(page, encoding="utf-8", errors="replace")


def verdict_section(summary: dict[str, str], verdict: dict[str, Any]) -> str:
    """The doubts, and the rows that it takes out of a material's summary."""
    checks: dict[str, str] = {
        name: summary.pop(name) for name in ("verdict", "imbalance", "load error") if name in summary
    }
    unchecked = {"verdict": "none: forces act inside the tracked region, so its balance cannot be checked"}
    texts = [*verdict.get("doubts", []), *verdict.get("cautions", [])]
    cautions = [f'<p class="caution">Warning: {escape(text)}</p>' for text in texts]
    return "".join(cautions) + f"<dl>{definitions(checks or unchecked)}</dl>"


def table(rows: list[list[str]]) -> str:
    """The first row holds the headings."""
    lines = (
        "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row)
        for tag, row in zip(["th", *["td"] * (len(rows) - 1)], rows, strict=True)
    )
    return f'<div class="wide"><table>{"".join(f"<tr>{line}</tr>" for line in lines)}</table></div>'


def picture(figure: Figure, description: str) -> str:
    figure.savefig(image := io.BytesIO(), format="png", dpi=110)
    encoded = base64.b64encode(image.getvalue()).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{encoded}">'

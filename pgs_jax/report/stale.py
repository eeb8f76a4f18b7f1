"""A finished page whose results no longer hold keeps all that it shows, under a verdict that says so."""

import re
from html import escape
from pathlib import Path

from pgs_jax.io.atomic import atomic_output

# Users' text is escaped in every page, so it cannot match these.
_VERDICT = '<div id="verdict"'
_DISPLACED = '<div id="earlier-verdict"'
_MARK = re.compile(f'{_VERDICT} class="doubt" data-stale>.*?{_DISPLACED}', re.DOTALL)


def mark_stale(page: Path, reason: str) -> None:
    """`reason` is plain text, and replaces that of an earlier mark."""
    mark = (
        f'{_VERDICT} class="doubt" data-stale><p>This page is stale: it shows an earlier run.</p>'
        f"<ul><li>{escape(reason)}</li></ul></div><p>That run's verdict was:</p>{_DISPLACED}"
    )
    _rewrite(page, mark)


def clear_mark(page: Path) -> None:
    """The page is then as it was written."""
    _rewrite(page, _VERDICT)


def _rewrite(page: Path, opening: str) -> None:
    if not page.is_file():
        return
    before = page.read_bytes().decode(errors="replace")
    after = _MARK.sub(_VERDICT, before, count=1).replace(_VERDICT, opening, 1)
    if after != before:
        with atomic_output(page) as scratch:
            scratch.write_bytes(after.encode(errors="replace"))

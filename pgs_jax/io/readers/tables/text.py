"""Files as lines of text, whatever their encoding. A workbook's sheets become text too."""

import codecs
import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pgs_jax.errors import PgsError
from pgs_jax.io.readers import limits
from pgs_jax.io.readers.frames import Unrecognised
from pgs_jax.io.readers.options import ReadOptions
from pgs_jax.io.readers.tables.cells import spelt_exactly

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_UNDECODED = re.compile("[\udc80-\udcff]+")
_NOT_WESTERN = re.compile(
    "[\udc81-\udc83\udc86-\udc89\udc8b\udc8d\udc8f\udc90\udc98\udc9b\udc9d]"
    "|(?<![A-Za-z])[\udcc0-\udcff][\udca1-\udcff](?![A-Za-z])|([\udc88-\udc9f][^ ]){2}"
)
_CONTROL = re.compile("[\x00-\x08\x0e-\x19]")
_ONE_CELL = re.compile(r'"((?:[^"]|"")*+)"[,;\t]*')
_MAX_CELLS = 50_000_000


@dataclass(frozen=True)
class Text:
    """A text file, or one sheet of a workbook (then `content` holds it)."""

    path: Path
    encoding: str = "utf-8"
    decimal: str = "auto"
    content: bytes | None = None
    sheet: str | None = None
    quoted: bool = False
    """Whether each line is one quoted cell, as a spreadsheet saves a file that it did not split."""

    def lines(self) -> Iterator[str]:
        """Each line with its end. Bytes that are not UTF-8 stay escaped until `repaired`."""
        with explained(self.path):
            raw = self.path.open("rb") if self.content is None else io.BytesIO(self.content)
            with io.TextIOWrapper(raw, encoding=self.encoding, errors="surrogateescape") as stream:
                while line := stream.readline(limits.MAX_LINE_CHARACTERS):
                    if len(line) == limits.MAX_LINE_CHARACTERS:
                        raise PgsError(
                            f"{self.path}: a line passes the limit of {len(line):,} characters. "
                            "Export a table with one row a line."
                        )
                    yield _unquoted(line) if self.quoted else line


def repaired(text: str) -> str:
    """`text` with the bytes that were not UTF-8 read as Windows-1252."""
    return _UNDECODED.sub(
        lambda run: run[0].encode("utf-8", "surrogateescape").decode("cp1252", "replace"), text
    )


def is_other_code_page(text: str) -> bool:
    """Western text has an accent here and there, among plain letters.

    Another script gives runs of undecoded bytes, stretches that pass for UTF-8, or signs that words lack.
    """
    runs = _UNDECODED.findall(text)
    if not runs or max(map(len, runs)) > 2 or not _UNDECODED.sub("", text).isascii():
        return bool(runs)
    return bool(_NOT_WESTERN.search(text))


@contextmanager
def explained(path: Path) -> Iterator[None]:
    try:
        yield
    except UnicodeError as error:
        raise PgsError(
            f"{path}: its text cannot be decoded ({error}). It is truncated, or needs --encoding."
        ) from None
    except OSError as error:
        raise PgsError(f"{path}: cannot read it ({error.strerror or error}). Check the file.") from None


def first_bytes(path: Path) -> bytes:
    with explained(path), path.open("rb") as stream:
        return stream.read(4096)


def open_texts(path: Path, options: ReadOptions) -> list[Text]:
    """The file as one text, or one for each sheet of a workbook."""
    start = first_bytes(path)
    if not start.strip():
        raise PgsError(f"{path}: the file is empty. Export it again.")
    limits.check_file_size(path)
    if start.startswith(b"PK\x03\x04"):
        return _sheets(path, options)
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise PgsError(f"{path}: old .xls and encrypted workbooks are not read. Save it as .xlsx or .csv.")
    encoding = _encoding(start, options.encoding)
    if len(_CONTROL.findall(start.decode(encoding, "replace"))) > 2 + len(start) // 30:
        raise Unrecognised(
            f"{path}: it is a binary file of no known format. Export the displacements as text."
        )
    lines = [line for line in start.decode(encoding, "replace").splitlines()[:-1] if line.strip()]
    cells = [cell for line in lines if (cell := _ONE_CELL.fullmatch(line))]
    quoted = len(cells) > max(1, 0.5 * len(lines)) and bool(re.search(r"[,;\t]", cells[-1][1]))
    return [Text(path, encoding, options.decimal, quoted=quoted)]


def _unquoted(line: str) -> str:
    cell = _ONE_CELL.fullmatch(line.removesuffix("\n"))
    return cell[1].replace('""', '"') + "\n" * line.endswith("\n") if cell else line


def _encoding(start: bytes, asked: str | None) -> str:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    if asked:
        return asked
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 3 and min(even, odd) < len(start) / 50:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def _sheets(path: Path, options: ReadOptions) -> list[Text]:
    import openpyxl  # Slow to import, and most inputs are not workbooks.

    try:
        with zipfile.ZipFile(path) as archive:
            if "xl/workbook.xml" not in archive.namelist():
                raise PgsError(
                    f"{path}: it is an archive, not an .xlsx workbook. Unpack it, or save as .xlsx."
                )
            declared = sum(entry.file_size for entry in archive.infolist())
        limits.check_unpacked_size(path, declared, workbook=True)
        with warnings.catch_warnings(), path.open("rb") as stream:
            warnings.simplefilter("ignore")  # They concern styles, which are not read.
            with closing(openpyxl.load_workbook(stream, read_only=True, data_only=True)) as book:
                sheets = [sheet for sheet in book.worksheets if sheet.title == options.sheet]
                sheets = sheets or [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
                if options.sheet not in (None, *book.sheetnames) and path != options.forces:
                    raise PgsError(
                        f"{path}: it has no sheet {options.sheet!r}. Choose from {book.sheetnames}."
                    )
                return [
                    Text(
                        path,
                        decimal=options.decimal,
                        content=_as_csv(sheet, path, options),
                        sheet=sheet.title,
                    )
                    for sheet in sheets
                ]
    except PgsError:
        raise
    except Exception as error:  # Damage surfaces as any error of the zip and XML parsers.
        raise PgsError(f"{path}: the file is truncated or damaged ({error}). Save it again.") from None


def _as_csv(sheet: Any, path: Path, options: ReadOptions) -> bytes:
    sheet.reset_dimensions()  # The declared size may be wrong, or huge.
    allowed = min(_MAX_CELLS, 2_000_000 + 20 * path.stat().st_size)
    mark = "," if options.decimal == "comma" else "."
    rows, width, characters = [], 1, 0
    for values in sheet.iter_rows(values_only=True):
        row = [spelt_exactly(cell, mark) if isinstance(cell, float) else cell for cell in values]
        width = max(width, len(row))
        rows.append(row)
        characters += sum(
            len(cell) for cell in row if isinstance(cell, str)
        )  # Cells can share one long text.
        if max(width * len(rows), characters // 50) > allowed:
            raise PgsError(
                f"{path}: sheet {sheet.title!r} spans more than {allowed:,} cells, the limit for a file of "
                "its size. Delete stray cells far from the table, or save it as .csv."
            )
    if width == 1:  # A text file that the spreadsheet did not split into columns.
        return "".join(f"{row[0] if row and row[0] is not None else ''}\n" for row in rows).encode()
    out = io.StringIO()
    csv.writer(out, delimiter="\t").writerows(row + [None] * (width - len(row)) for row in rows)
    return out.getvalue().encode()

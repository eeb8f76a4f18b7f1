"""Size limits, far above real use, checked before any large allocation."""

from pathlib import Path

from pgs_jax.errors import PgsError

MAX_FILE_BYTES = 8 * 2**30
MAX_LINE_CHARACTERS = 2**24
MAX_WORKBOOK_BYTES = 2**30
MAX_POINT_FRAMES = 500_000_000
# Measured numbers compress a few times over; masks and empty regions, a few hundred times.
MAX_COMPRESSION = 300
ALWAYS_UNPACKED_BYTES = 2**27


def check_file_size(path: Path) -> None:
    if (size := path.stat().st_size) > MAX_FILE_BYTES:
        raise PgsError(
            f"{path}: its {size / 2**30:.1f} GiB pass the limit of {MAX_FILE_BYTES // 2**30} GiB a file. "
            "Export fewer frames or points a file."
        )


def check_unpacked_size(path: Path, declared: int, *, limit: int = MAX_FILE_BYTES) -> None:
    """Refuse a compressed file that declares `declared` bytes, if that is too many or out of proportion."""
    allowed = min(limit, max(ALWAYS_UNPACKED_BYTES, MAX_COMPRESSION * path.stat().st_size))
    if declared > allowed:
        raise PgsError(
            f"{path}: it declares {declared / 2**20:,.0f} MiB of data, past the limit of "
            f"{allowed / 2**20:,.0f} MiB for a file of its size. It is damaged or too large: "
            "export it again, with fewer frames or points."
        )

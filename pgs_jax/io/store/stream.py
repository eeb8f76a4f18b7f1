"""Series too long for memory: read a store lazily, and write a result in parts that survive a kill."""

import shutil
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from pgs_jax.data import Measurement, carried_over
from pgs_jax.errors import warn
from pgs_jax.io.atomic import PathLike, atomic_output, make_folder
from pgs_jax.io.store import containers as store
from pgs_jax.io.store.entries import check_size, new_dataset, open_entries, write_entries


@contextmanager
def open_lazily(path: PathLike) -> Iterator[tuple[dict[str, Any], h5py.Dataset, h5py.Dataset | None]]:
    """An HDF5 store's checked keys, as `carried_over` gives them, and its displacement and w unread."""
    with open_entries(path) as entries:
        check_size(entries, Path(path).stat().st_size, np.inf)
        store.container_of(entries)
        large: dict[str, Any] = {name: entries[name] for name in ("displacement", "w") if name in entries}
        sound = np.ndim(large.get("displacement", 0)) == 3 and "points" in entries
        if not sound or any(
            values.dtype.kind not in "fiu" or values.shape[:2] != large["displacement"].shape[:2]
            for values in large.values()
        ):
            store.from_entries(entries)  # raises, naming the fault
        # The first point checks the keys of each frame, and the first frame those of each point.
        keys = {
            name: entries[name]
            for name in Measurement.__dataclass_fields__.keys() & entries.keys() - {"quality", "drift"}
        }
        of_points = {name: entries[name][()] for name in ("points", "z") if name in entries}
        first_frame = Measurement(**of_points, **{name: values[:1] for name, values in large.items()})
        first_point: dict[str, Any] = {name: values[:1] for name, values in of_points.items()}
        first_point |= {name: np.zeros((len(values), 1, *values.shape[2:])) for name, values in large.items()}
        header = carried_over(store.from_entries(keys | first_point))
        header |= {"points": first_frame.points, "z": first_frame.z}
    with h5py.File(path, "r") as file:
        yield header, file["displacement"], file.get("w")


class Parts:
    """The finished chunks of a run, each in its own file in the folder OUTPUT.partial."""

    def __init__(self, output: PathLike, fingerprint: str) -> None:
        self.output = Path(output)
        self.folder = self.output.with_name(self.output.name + ".partial")
        self.prefix = fingerprint[:16]

    def finished(self) -> list[int]:
        """The chunks that an earlier run of the same data, settings and code left whole."""
        files = list(self.folder.glob("*-*.npz"))
        mine = [file for file in files if file.name.startswith(self.prefix)]
        if any(not file.name.startswith(".") for file in set(files) - set(mine)):
            warn(
                f"{self.folder} holds work on other data or settings, or by another version. It is not used."
            )
        return sorted(int(file.stem.split("-")[1]) for file in mine if _is_whole(file))

    def write(self, number: int, arrays: Mapping[str, np.ndarray]) -> None:
        make_folder(self.folder)
        with atomic_output(self._path(number)) as scratch:
            np.savez(scratch, allow_pickle=False, **arrays)

    def read(self, number: int, wanted: Callable[[str], bool]) -> dict[str, np.ndarray]:
        with np.load(self._path(number)) as part:
            return {name: part[name] for name in part if wanted(name)}

    def assemble(self, chunks: list[np.ndarray], n_frames: int, entries: Mapping[str, Any]) -> None:
        """Write the store from `entries` and the parts' other arrays, one chunk of frames at a time."""
        blocks = (
            (frames, self.read(number, lambda name: name not in entries))
            for number, frames in enumerate(chunks)
        )
        self.write_store(entries, blocks, n_frames, gaps=sum(map(len, chunks)) < n_frames)

    def write_store(
        self,
        entries: Mapping[str, Any],
        blocks: Iterable[tuple[np.ndarray, Mapping[str, np.ndarray]]],
        n_frames: int,
        *,
        gaps: bool = False,
    ) -> None:
        """Write `entries`, and each block's arrays at its frames (f,). Then the parts are removed."""
        # The scratch file lies among the parts, so that a run killed here leaves nothing else to clear up.
        with (
            atomic_output(self.output, scratch_folder=self.folder) as scratch,
            h5py.File(scratch, "w") as file,
        ):
            write_entries(file, entries)
            for frames, arrays in blocks:
                for name, values in arrays.items():
                    if name not in file:
                        # Filling costs a second pass, so it is left to runs with unusable frames.
                        fill = np.nan if values.dtype.kind == "f" and gaps else None
                        new_dataset(file, name, (n_frames, *values.shape[1:]), values.dtype, fill)
                    runs = np.flatnonzero(np.diff(frames) > 1) + 1
                    for run, block in zip(np.split(frames, runs), np.split(values, runs), strict=True):
                        file[name][run[0] : run[-1] + 1] = block
        self.clear()

    def clear(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)

    def _path(self, number: int) -> Path:
        return self.folder / f"{self.prefix}-{number:06d}.npz"


def _is_whole(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.testzip() is None
    except (zipfile.BadZipFile, OSError, EOFError):
        return False

"""A video's frames, in any order, through PyAV."""

import threading
from bisect import bisect_right
from collections.abc import Iterator
from itertools import dropwhile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pgs_jax.errors import PgsError, warn
from pgs_jax.io.camera.image_files import Unreadable, check_pixel_count

_KEPT_BYTES = 2**27
"""Of the frames that are decoded on the way to one. A series that is read backwards asks for them next."""
_CONTAINERS = "mov,avi,matroska,mpeg,mpegts,mpegvideo,asf"
"""FFmpeg also follows playlists to other files and addresses, which a video has no need of."""


class VideoFrame(NamedTuple):
    video: "Video"
    number: int

    def __str__(self) -> str:
        return f"{self.path}, frame {self.number}"

    @property
    def path(self) -> Path:
        return self.video.path

    def pixels(self) -> np.ndarray:
        return self.video.grey(self.number)


class Video:
    """Opening it lists the frames without decoding them. Each is then decoded from the key frame before it.

    Attributes:
        times: (F,) seconds from the first frame, as the container states them.
    """

    def __init__(self, path: Path) -> None:
        self.path, self._av, self._lock = path, _library(path), threading.Lock()
        self._kept: dict[int, np.ndarray] = {}
        self._decoding: Iterator[tuple[int, Any]] = iter(())
        self._next: int | None = None
        """The frame that the decoder gives next, if it is running."""
        try:
            self._open()
            self._list_frames()
        except self._av.FFmpegError as error:
            raise PgsError(
                f"{path}: the video is damaged, unfinished or of an unknown kind ({error.strerror}). Copy it "
                "from the camera again, or save its frames as images."
            ) from None

    @property
    def counts(self) -> np.ndarray:
        """(F,) each frame's number at the camera's steady rate, with gaps where frames were dropped."""
        steps = np.diff(self.times)
        return np.r_[0, np.cumsum((steps / np.median(steps)).round().clip(1))]

    def frames(self) -> list[VideoFrame]:
        return [VideoFrame(self, number) for number in range(len(self.times))]

    def grey(self, number: int) -> np.ndarray:
        """(H, W) upright. Raises Unreadable."""
        with self._lock:
            if number not in self._kept:
                try:
                    self._decode_up_to(number)
                except self._av.FFmpegError:
                    self._next = None
            if number not in self._kept:
                raise Unreadable(f"{VideoFrame(self, number)}: it is damaged or truncated.")
            return self._kept[number]

    def _open(self) -> None:
        options = {"format_whitelist": _CONTAINERS}
        self._container = self._av.open(str(self.path.absolute()), options=options, metadata_errors="ignore")
        self._stream = self._container.streams.best("video")
        if self._stream is None or self._stream.codec_context is None:
            raise PgsError(f"{self.path}: it holds no video that can be decoded. Save its frames as images.")
        decoder, self._is_avi = self._stream.codec_context, self._container.format.name == "avi"
        check_pixel_count(self.path, decoder.width * decoder.height)
        self._size = decoder.width, decoder.height
        # By default a decoder paints damage over, and the guess would be tracked as motion.
        decoder.options = {"err_detect": "explode"}

    def _list_frames(self) -> None:
        packets = [(each.pts, each.is_keyframe, each.is_discard) for each in self._packets() if each.size]
        stamps = [stamp for stamp, _, is_hidden in packets if not is_hidden]
        if None in stamps or len(set(stamps)) < len(stamps):
            raise PgsError(f"{self.path}: its frames have no times. Save it as MP4, or its frames as images.")
        ticks = shown = sorted(stamps)
        if self._is_avi and self._stream.codec_context.has_b_frames:
            self._rewind()  # only decoding shows their order
            shown = [frame.pts for packet in self._packets() for frame in packet.decode()]
        self._numbers = {stamp: number for number, stamp in enumerate(shown)}
        # A trimmed video keeps a key frame from before its start, which it does not show.
        self._keys = [(self._numbers.get(stamp, 0), stamp) for stamp, is_key, _ in packets if is_key]
        if not shown or not self._keys:
            raise PgsError(f"{self.path}: the video is damaged, and has no frames. Copy it again.")
        self.times = (np.array(ticks[: len(shown)]) - ticks[0]) * float(self._stream.time_base)

        # An AVI file also counts the empty frames that stand for dropped ones, so the duration is asked too.
        stated, rate = self._stream.frames, self._stream.average_rate
        if len(packets) < stated and rate and self.times[-1] < (stated - 2) / rate:
            warn(f"{self.path}: the video is cut short, with {len(packets)} of its {stated} frames.")
        if (aspect := self._stream.sample_aspect_ratio or 1) != 1:
            warn(
                f"{self.path}: its pixels are {float(aspect):.3g} times as wide as high, but one --scale "
                "serves both axes, so lengths along one are wrong. Record or export it with square pixels."
            )

    def _packets(self) -> Iterator[Any]:
        """The coded frames from here on. An AVI file stamps them only in the order of their decoding."""
        for packet in self._container.demux(self._stream):
            if self._is_avi:
                packet.pts = packet.dts
            yield packet

    def _rewind(self) -> None:
        self._container.close()
        self._open()

    def _decode_up_to(self, number: int) -> None:
        key = max(bisect_right(self._keys, number, key=lambda each: each[0]) - 1, 0)
        # A seek pays only if a key frame lies between the decoder and the frame that is wanted.
        runs_on = self._next is not None and self._keys[key][0] <= self._next <= number
        backwards = number < min(self._kept, default=0)
        if not runs_on:
            self._decoding = self._frames_from(key)
        room = _KEPT_BYTES // (2 * self._size[0] * self._size[1]) if backwards else 0
        self._kept, self._next = {}, None
        for reached, frame in self._decoding:
            if number - room <= reached <= number and not frame.is_corrupt:
                self._kept[reached] = self._upright(frame, reached)
            if reached >= number:
                self._next = reached + 1
                return

    def _frames_from(self, key: int) -> Iterator[tuple[int, Any]]:
        """Each frame from the key frame `key` on, with its number."""
        # Some containers seek by the time of decoding and land late, so the key frame before is the goal.
        if key < 2:
            self._rewind()
        else:
            self._container.seek(self._keys[key - 1][1], stream=self._stream)
        for packet in dropwhile(lambda each: each.pts != self._keys[key][1], self._packets()):
            for frame in packet.decode():
                if (number := self._numbers.get(frame.pts, -1)) >= self._keys[key][0]:
                    yield number, frame

    def _upright(self, frame: Any, number: int) -> np.ndarray:
        if (frame.width, frame.height) != self._size:
            raise PgsError(
                f"{VideoFrame(self, number)}: the video changes its size here. End --frames before it."
            )
        levels = frame.to_ndarray(format="gray16le" if frame.format.components[0].bits > 8 else "gray")
        return np.rot90(levels, round(frame.rotation / 90)).copy()


def _library(path: Path) -> Any:
    try:
        import av
    except ImportError:
        raise PgsError(
            f'{path}: reading a video needs the extra "video". Install it with pip install ".[video]" in the '
            "clone of pgs-jax, or save the frames as images."
        ) from None
    return av

"""A video's frames, in any order, through PyAV."""

import threading
from bisect import bisect_right
from collections.abc import Iterator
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
        decoder = self._stream.codec_context
        check_pixel_count(self.path, decoder.width * decoder.height)
        self._size = decoder.width, decoder.height
        # By default a decoder paints damage over, and the guess would be tracked as motion.
        decoder.options = {"err_detect": "explode"}

    def _list_frames(self) -> None:
        packets = [
            (packet.pts, packet.dts, packet.is_keyframe, packet.is_discard)
            for packet in self._container.demux(self._stream)
            if packet.size
        ]
        # An AVI file stamps its frames only in the order of decoding, so they are counted instead.
        self._counted = self._container.format.name == "avi" or any(pts is None for pts, *_ in packets)
        stamps = [dts if self._counted else pts for pts, dts, _, _ in packets]
        if None in stamps or len(set(stamps)) < len(stamps):
            raise PgsError(f"{self.path}: its frames have no times. Save it as MP4, or its frames as images.")
        self._stamps = sorted(stamp for stamp, packet in zip(stamps, packets, strict=True) if not packet[3])
        self._keys = sorted(stamp for stamp, packet in zip(stamps, packets, strict=True) if packet[2])
        if not self._stamps or not self._keys:
            raise PgsError(
                f"{self.path}: the video is damaged: it has no frames. Copy it from the camera again."
            )
        self.times = (np.array(self._stamps) - self._stamps[0]) * float(self._stream.time_base)

        stated = max(self._stream.frames / (self._stream.average_rate or np.inf), 0)
        if len(packets) < self._stream.frames and self.times[-1] < 0.95 * stated - self.times[:2][-1]:
            warn(
                f"{self.path}: the video is cut short, with {len(packets)} of its "
                f"{self._stream.frames} frames."
            )
        if (aspect := self._stream.sample_aspect_ratio or 1) != 1:
            warn(
                f"{self.path}: its pixels are {float(aspect):.3g} times as wide as high, but one --scale "
                "serves both axes, so lengths along one are wrong. Record or export it with square pixels."
            )

    def _decode_up_to(self, number: int) -> None:
        key = self._keys[max(bisect_right(self._keys, self._stamps[number]) - 1, 0)]
        # A seek pays only if a key frame lies between the decoder and the frame that is wanted.
        runs_on = self._next is not None and self._next <= number and key <= self._stamps[self._next]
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
        """Each frame from a key frame on, with its number."""
        # Some containers seek by the time of decoding and land late, so the key frame before is the goal.
        earlier = self._keys[max(self._keys.index(key) - 1, 0)]
        if earlier == self._keys[0]:
            self._container.close()
            self._open()
        else:
            self._container.seek(earlier, stream=self._stream)
        started, count = False, bisect_right(self._stamps, key) - 1
        for packet in self._container.demux(self._stream):
            started = started or (packet.is_keyframe and key == (packet.dts if self._counted else packet.pts))
            for frame in packet.decode() if started else ():
                yield (count if self._counted else bisect_right(self._stamps, frame.pts) - 1), frame
                count += 1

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

"""Videos of simulated frames, each of which shows its own number."""

import sys
from fractions import Fraction

import numpy as np
import pytest

import pgs_jax as pgs
from pgs_jax.cli.main import main
from pgs_jax.io.camera.video import Video
from pgs_jax.io.pictures import Unreadable, open_pictures
from tests.tracking.scenes import as_bytes, draw, misses, ramp

av = pytest.importorskip("av", reason="it needs the extra 'video'")

COUNT = 60
NOISE = np.random.default_rng(0).integers(0, 255, (48, 64), np.uint8)
NUMBERED = [np.vstack([np.full((16, 64), 4 * k, np.uint8), np.roll(NOISE, k, 1)[16:]]) for k in range(COUNT)]


def filmed(path, frames=NUMBERED, codec="libx264", ticks=None, rotation=0, **options):
    """At 10 frames a second, with a key frame at least once a second."""
    with av.open(str(path), "w", options=options) as container:
        settings = {"g": "10", "bf": "2", "crf": "10", "qmax": "3"} if codec != "mjpeg" else {"qmax": "3"}
        stream = container.add_stream(codec, 10, settings)
        stream.height, stream.width = frames[0].shape
        stream.pix_fmt = "yuvj420p" if codec == "mjpeg" else "yuv420p"
        if rotation:
            stream.set_display_rotation(rotation)
        for tick, levels in zip(ticks or range(len(frames)), frames, strict=True):
            frame = av.VideoFrame.from_ndarray(np.ascontiguousarray(levels), "gray")
            frame.pts, frame.time_base = tick, Fraction(1, 10)
            container.mux(stream.encode(frame))
        container.mux(stream.encode())
    return path


@pytest.mark.parametrize(
    ("ending", "codec"),
    [
        ("mp4", "libx264"),
        ("mkv", "libx264"),
        ("mts", "libx264"),
        ("avi", "libx264"),
        ("avi", "mpeg4"),
        ("avi", "mjpeg"),
        ("mov", "mpeg4"),
    ],
)
def test_frames_come_in_any_order_with_their_times(tmp_path, ending, codec):
    pictures = open_pictures(filmed(tmp_path / f"test.{ending}", codec=codec))
    np.testing.assert_allclose(pictures.clock.times(None, tmp_path), np.arange(COUNT) / 10, atol=1e-6)
    order = [*range(COUNT), *range(COUNT)[::-1], *np.random.default_rng(0).permutation(COUNT)]
    assert [round(pictures.grey(frame)[:8].mean() / 4) for frame in order] == order


@pytest.mark.parametrize("order", [range(COUNT), range(COUNT)[::-1]])
def test_a_pass_in_either_direction_decodes_each_frame_about_once(tmp_path, monkeypatch, order):
    decoded, frames_from = [], Video._frames_from
    monkeypatch.setattr(
        Video, "_frames_from", lambda *given: (decoded.append(0) or each for each in frames_from(*given))
    )
    video = Video(filmed(tmp_path / "test.mp4"))
    for frame in order:
        video.grey(frame)
    assert COUNT <= len(decoded) <= 1.5 * COUNT


def test_a_gap_in_the_recording_shows_in_the_times(tmp_path):
    ticks = [0, 1, 2, 5, 6, 7]
    clock = open_pictures(filmed(tmp_path / "test.mp4", NUMBERED[:6], ticks=ticks)).clock
    np.testing.assert_allclose(clock.times(None, tmp_path), np.divide(ticks, 10))
    np.testing.assert_allclose(clock.times(1000, tmp_path), np.divide(ticks, 1000))


def test_a_phones_video_is_tracked_upright_with_the_forces_beside_it(tmp_path):
    if not hasattr(av.VideoStream, "set_display_rotation"):
        pytest.skip("this PyAV cannot write a rotation")
    motions = ramp(4)
    # A phone that is held upright stores its frames on their side, and asks for a clockwise quarter turn.
    filmed(tmp_path / "test.mov", np.rot90(as_bytes(draw(motions)), 1, (1, 2)), rotation=-90)
    (tmp_path / "force.csv").write_text("Time (s),Fx (N)\n0,0\n1,10\n")
    assert main(["track", str(tmp_path), "-o", str(tmp_path / "measured.h5")]) == 0
    data = pgs.load(tmp_path / "measured.h5")
    assert np.nanmax(misses(data, motions)) < 0.15
    np.testing.assert_allclose(data.force[:, 0], [0, 1, 2, 3])


def test_a_damaged_video_is_named(tmp_path):
    path = filmed(tmp_path / "test.mp4")
    whole = path.read_bytes()
    for content in (b"", whole[: len(whole) // 2], b"#EXTM3U\nother.mp4\n"):
        path.write_bytes(content)
        with pytest.raises(pgs.PgsError, match=r"test\.mp4: the video is damaged"):
            pgs.track(path)
    whole = filmed(path, movflags="faststart").read_bytes()
    path.write_bytes(whole[: len(whole) // 2])
    with pytest.warns(pgs.PgsWarning, match="cut short"):
        assert len(open_pictures(path)) < COUNT


def test_damage_in_the_middle_loses_frames_and_changes_none(tmp_path):
    path = filmed(tmp_path / "test.mp4")
    sound = [frame.pixels() for frame in Video(path).frames()]
    content = bytearray(path.read_bytes())
    content[len(content) // 2 : len(content) // 2 + 300] = bytes(300)
    path.write_bytes(content)
    lost = []
    for frame in Video(path).frames():
        try:
            np.testing.assert_array_equal(frame.pixels(), sound[frame.number])
        except Unreadable:
            lost.append(frame.number)
    assert 0 < len(lost) <= 12


def test_without_the_extra_the_error_says_how_to_get_it(tmp_path, monkeypatch):
    path = filmed(tmp_path / "test.mp4", NUMBERED[:2])
    monkeypatch.setitem(sys.modules, "av", None)
    with pytest.raises(pgs.PgsError, match=r"pip install .*\[video\]"):
        pgs.track(path)

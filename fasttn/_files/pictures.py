"""Readers of videos and images, with the axes row, column, RGB and frame."""

import contextlib
import math
import os
import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from .._errors import FileFormatError
from .._optional import require
from .lazy import damage_reported
from .variables import Request, Variable

Grid = tuple[int, int] | None

# Naming the formats keeps out those that open other files or addresses, or run programs.
_VIDEO_STARTS = {
    rb".{4}(ftyp(?!avif)|moov|mdat|wide|free)": "mov",
    rb"RIFF.{4}AVI ": "avi",
    rb"\x1a\x45\xdf\xa3": "matroska",
    rb"YUV4MPEG2": "yuv4mpegpipe",
    rb"OggS": "ogg",
    rb"FLV\x01": "flv",
    rb"\x00\x00\x01\xba": "mpeg",
    rb"\x00\x00\x01\xb3": "mpegvideo",
    rb"(G.{187}){4}": "mpegts",
    rb"\x30\x26\xb2\x75\x8e\x66\xcf\x11": "asf",
}
_IMAGE_STARTS = {
    rb"\x89PNG": "PNG",
    rb"\xff\xd8\xff": "JPEG",
    rb"II[*+]\x00|MM\x00[*+]": "TIFF",
    rb"BM.{4}\x00{4}": "BMP",
    rb"GIF8[79]a": "GIF",
    rb"RIFF.{4}WEBP": "WEBP",
    rb"P[1-6f]\s+[#\d]": "PPM",
    rb".{4}ftypavif": "AVIF",
    rb"\x00\x00\x00\x0cjP  |\xff\x4f\xff\x51": "JPEG2000",
}
_IMAGE_SUFFIX = re.compile(r"\.(png|jpe?g|tiff?|bmp|gif|webp|p[bgp]m|avif|jp2)$", re.IGNORECASE)
_GREY_TYPES = {"1": "u1", "L": "u1", "LA": "u1", "I": "i4", "F": "f4", "I;16": "u2", "I;16B": "u2"}


def video_format(start: bytes) -> str | None:
    return _match(_VIDEO_STARTS, start)


def image_format(start: bytes) -> str | None:
    return _match(_IMAGE_STARTS, start)


def _match(formats: dict[bytes, str], start: bytes) -> str | None:
    return next((name for mark, name in formats.items() if re.match(mark, start, re.DOTALL)), None)


def video_variables(request: Request, container: str, grid: Grid) -> list[Variable]:
    with _open_video(request.path, container, "reading a video") as (file, stream):
        # A header's count of frames is often missing or wrong, and packets are cheap to count.
        shown = [not packet.is_discard for packet in file.demux(stream) if packet.size]
        if any(entry.pos >= file.size for entry in stream.index_entries):
            raise FileFormatError(f"{request.path} is cut short after {len(shown)} frames")
    frames = _video_frames(request.path, container, "reading a video")
    return [_stack(request, frames, max(sum(shown), 1), grid)]


@contextlib.contextmanager
def _open_video(path: str, container: str, purpose: str) -> Iterator[tuple[Any, Any]]:
    av = require("av", "video", purpose)
    with (
        open(path, "rb") as content,
        damage_reported(path, "a video"),
        av.open(content, "r", format=container, metadata_errors="replace") as file,
    ):
        if not file.streams.video:
            raise FileFormatError(f"{path} holds no video")
        file.streams.video[0].thread_count = 1
        yield file, file.streams.video[0]


def _video_frames(path: str, container: str, purpose: str) -> Iterator[tuple[str, np.ndarray]]:
    with _open_video(path, container, purpose) as (file, stream):
        for number, frame in enumerate(file.decode(stream)):
            is_deep = max(component.bits for component in frame.format.components) > 8
            formats = ("gray", "gray16le") if "gray" in frame.format.name else ("rgb24", "rgb48le")
            yield f"frame {number}", frame.to_ndarray(format=formats[is_deep])


def image_variables(request: Request, grid: Grid) -> list[Variable]:
    """The images of a folder, or the pages of one file."""
    paths = _images_in(request.path) if os.path.isdir(request.path) else [request.path]
    count, has_colour = 0, False
    for path in paths:
        with _open_image(path) as image:
            count += _count_pages(image)
            has_colour |= image.mode not in _GREY_TYPES
    frames = (frame for path in paths for frame in _image_frames(path, has_colour))
    return [_stack(request, frames, count, grid)]


def _images_in(folder: str) -> list[str]:
    paths = []
    for name in sorted(os.listdir(folder), key=_natural_key):
        path = os.path.join(folder, name)
        if name.startswith(".") or os.path.isdir(path):
            continue
        # A broken image must not be passed over as a note or a thumbnail index is.
        if _IMAGE_SUFFIX.search(name) or (os.path.isfile(path) and _format_of(path)):
            paths.append(path)
    if not paths:
        raise FileFormatError(f"{folder} is a folder that holds neither images nor a Zarr store")
    return paths


def _natural_key(name: str) -> tuple[list[Any], str]:
    pieces = re.split(r"([0-9]+)", name.casefold())
    return [int(piece) if k % 2 else piece for k, piece in enumerate(pieces)], name


def _format_of(path: str) -> str | None:
    with open(path, "rb") as file:
        return image_format(file.read(32))


@contextlib.contextmanager
def _open_image(path: str) -> Iterator[Any]:
    pillow = require("PIL.Image", "images", "reading images")
    if (kind := _format_of(path)) is None:
        raise FileFormatError(f"{path} is damaged, or is not an image")
    with damage_reported(path, "an image"), pillow.open(path, formats=[kind]) as image:
        yield image


def _count_pages(image: Any) -> int:
    # The further pages of a camera's JPEG are previews.
    return 1 if image.format == "MPO" else getattr(image, "n_frames", 1)


def _image_frames(path: str, has_colour: bool) -> Iterator[tuple[str, np.ndarray]]:
    name = os.path.basename(path)
    with _open_image(path) as image:
        if _has_deep_colour(image):
            # Pillow would keep only the upper 8 bits.
            container = f"{image.format.lower()}_pipe"
            for _, frame in _video_frames(path, container, "reading 16-bit colour images"):
                yield name, frame
            return
        for page in range(_count_pages(image)):
            image.seek(page)
            dtype = _GREY_TYPES.get(image.mode)
            if dtype is None or dtype == "u1":
                yield name, np.asarray(image.convert("RGB" if has_colour or not dtype else "L"))
            else:
                yield name, np.asarray(image, dtype)


def _has_deep_colour(image: Any) -> bool:
    if image.mode not in ("RGB", "RGBA") or image.format not in ("PNG", "TIFF", "PPM"):
        return False
    arguments = image.tile[0].args
    if image.format == "PPM":
        return isinstance(arguments, tuple) and arguments[-1] > 255
    return ";16" in str(arguments)


def _stack(
    request: Request, frames: Iterable[tuple[str, np.ndarray]], count: int, grid: Grid
) -> Variable:
    """One array of about `count` frames, with the frame as its last mode."""
    if grid and count != math.prod(grid):
        raise ValueError(
            f"{request.path} holds {count} images, but --grid {grid[0]}x{grid[1]} "
            f"needs {math.prod(grid)}"
        )
    stack, first, filled = None, "", 0
    for name, frame in frames:
        if stack is None:
            request.check_fits(count * frame.nbytes, "a video or a set of images")
            stack, first = np.empty((*frame.shape, count), frame.dtype), name
        if (frame.shape, frame.dtype) != (stack.shape[:-1], stack.dtype):
            raise ValueError(
                f"{request.path}: {name} is {_describe(frame)}, but {first} is "
                f"{_describe(stack[..., 0])}; all must be alike"
            )
        if filled == stack.shape[-1]:
            request.check_fits(3 * stack.nbytes, "a video or a set of images")
            stack = np.concatenate([stack, stack], axis=-1)
        stack[..., filled] = frame
        filled += 1
    if stack is None or (grid and filled != count):
        raise FileFormatError(f"{request.path} is damaged: {filled} of {count} frames can be read")

    is_single = filled == 1 and not os.path.isdir(request.path)
    last = dict(zip(("view row", "view column"), grid, strict=True)) if grid else {"frame": filled}
    last = {} if is_single else last
    values = stack[..., :filled].reshape(*stack.shape[:-1], *last.values())
    names = (*("row", "column", "RGB")[: stack.ndim - 1], *last)
    return Variable(None, values.shape, lambda: values, names)


def _describe(frame: np.ndarray) -> str:
    return f"{'x'.join(map(str, frame.shape))} {frame.dtype}"

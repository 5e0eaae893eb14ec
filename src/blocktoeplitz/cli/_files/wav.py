"""WAV recordings, by SciPy."""

import io
import re
import warnings
from typing import Literal

import numpy as np
from scipy.io import wavfile

from .source import Data, Refusal, Source

_UNKNOWN_LENGTH = 0x7FFF0000  # from here up, a WAV length is a streaming recorder's stand-in
_NO_SAMPLES = "its header says that it has no samples; save it again from an audio editor"
_CHUNK_NAME = re.compile(rb"\w[\w ]{3}")
_TAG_OR_PADDING = re.compile(rb"\0?(ID3|TAG|APETAGEX)|[\0\s -~]*+\Z")


def _with_true_sizes(content: bytes, source: Source) -> bytes:
    """A recorder that is stopped before it can finish leaves sizes that end too soon."""
    order: Literal["big", "little"] = "big" if content.startswith(b"RIFX") else "little"

    def number(place: int, width: int = 4) -> int:
        return int.from_bytes(content[place : place + width], order)

    def is_chunk(place: int) -> bool:
        return bool(_CHUNK_NAME.match(content, place)) and place + number(place + 4) < len(content)

    place, frame = 12, 0
    while place < len(content) and (name := content[place : place + 4]) != b"data":
        frame = number(place + 20, 2) if name == b"fmt " else frame
        place += 8 + number(place + 4) + number(place + 4) % 2
    # Where the sizes of the file and of the samples are, and their bytes.
    whole, own, width = (20, 28, 8) if content.startswith(b"RF64") else (4, place + 4, 4)
    start, size = place + 8, number(own, width)
    declared = 8 + max(number(whole, width), size if width == 8 else 0)
    if len(content) + 1 < declared and (width == 8 or declared < _UNKNOWN_LENGTH):
        raise EOFError(f"it has {len(content)} of its {declared} bytes")
    end = start + size
    # Some writers leave out the byte that pads an odd size.
    is_followed = is_chunk(end) or is_chunk(end + size % 2) or _TAG_OR_PADDING.match(content, end)
    if is_followed or not frame or end + frame > len(content):
        return content
    source.warn(
        "its header ends the samples here, as when a recorder is stopped before it can finish the "
        f"file; the {len(content) - end} bytes that follow are read as samples too",
        f"sample {size // frame}",
    )
    mended, size = bytearray(content), (len(content) - start) // frame * frame
    mended[whole : whole + width] = (start + size - 8).to_bytes(width, order)
    mended[own : own + width] = size.to_bytes(width, order)
    return bytes(mended)


def read(content: bytes, source: Source) -> Data:
    content = _with_true_sizes(content, source)
    with warnings.catch_warnings(action="ignore", category=wavfile.WavFileWarning):  # of tags
        try:
            rate, samples = wavfile.read(io.BytesIO(content))
        except ValueError as error:
            raise Refusal(f"this WAV file cannot be read ({error}); save it as PCM") from None
        except UnboundLocalError:  # how SciPy fails if the declared size ends before the samples
            raise Refusal(_NO_SAMPLES) from None
    if not samples.size:
        raise Refusal(_NO_SAMPLES)
    if rate <= 0:
        raise ValueError("its sampling rate is 0")
    if samples.dtype == np.uint8:  # the one depth at which silence is not zero
        samples = samples.astype(np.int16) - 128
    return Data(samples, fs=float(rate))

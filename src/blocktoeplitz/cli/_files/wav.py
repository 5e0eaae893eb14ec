"""WAV recordings, by SciPy."""

import io
import re
import struct
import warnings

import numpy as np
import scipy.io.wavfile

from .source import Data, Refusal, Source

_UNKNOWN_LENGTH = 0x7FFF0000  # from here up, a WAV length is a streaming recorder's stand-in
_UNFINISHED = (
    "as when a recorder is stopped before it can finish the file; open it in an audio editor, and "
    "save it again"
)
_NO_SAMPLES = f"its header says that it has no samples, {_UNFINISHED}"
_CHUNK_NAME = re.compile(rb"\w[\w ]{3}")


def _declared_size(content: bytes) -> int | None:
    if content.startswith(b"RF64"):  # whose sizes, of the file and of the samples, have 64 bits
        whole, samples = (int.from_bytes(content[at : at + 8], "little") for at in (20, 28))
        return max(whole, samples) + 8
    size = int.from_bytes(content[4:8], "big" if content.startswith(b"RIFX") else "little") + 8
    return size if size < _UNKNOWN_LENGTH else None


def _stray_size(content: bytes) -> int:
    """How many bytes at the end are in no chunk, and are neither padding nor an ID3 tag."""
    place, layout = 12, ">4sI" if content.startswith(b"RIFX") else "<4sI"
    while place + 8 <= len(content):
        name, size = struct.unpack_from(layout, content, place)
        if name == b"data" and content.startswith(b"RF64"):
            size = int.from_bytes(content[28:36], "little")
        if name != b"data" and not (_CHUNK_NAME.fullmatch(name) and place + size < len(content)):
            rest = content[place:]
            return 0 if rest.startswith((b"ID3", b"TAG")) or not rest.strip(b"\0") else len(rest)
        place += 8 + size + size % 2
    return 0


def read(content: bytes, source: Source) -> Data:
    if len(content) + 1 < (declared := _declared_size(content) or 0):
        raise EOFError(f"it has {len(content)} of its {declared} bytes")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", scipy.io.wavfile.WavFileWarning)  # tags, mostly
        try:
            rate, samples = scipy.io.wavfile.read(io.BytesIO(content))
        except ValueError as error:
            raise Refusal(f"this WAV file cannot be read ({error}); save it as PCM") from None
        except UnboundLocalError:  # how SciPy fails if the declared size ends before the samples
            raise Refusal(_NO_SAMPLES) from None
    if not samples.size:
        raise Refusal(_NO_SAMPLES)
    if stray := _stray_size(content):
        unread = f"{stray} more bytes, {stray / len(content):.0%} of the file, are not read"
        message = f"its header ends the samples here, and {unread}, {_UNFINISHED}"
        source.warn(message, f"sample {len(samples)}")
    if rate <= 0:
        raise ValueError("its sampling rate is 0")
    if samples.dtype == np.uint8:  # the one depth at which silence is not zero
        samples = samples.astype(np.int16) - 128
    return Data(samples, fs=float(rate))

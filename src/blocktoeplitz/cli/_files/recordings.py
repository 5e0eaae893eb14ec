"""Formats that have a sampling rate: WAV by SciPy, and EDF and BDF by edfio."""

import io
import warnings
from collections import Counter

import numpy as np
import scipy.io.wavfile

from .source import Data, Refusal, Source, column_label, missing_extra

_UNKNOWN_LENGTH = 0x7FFF0000  # from here up, a WAV length is a streaming recorder's stand-in
_NOT_SIGNALS = ("status", "trigger", "marker", "event", "events", "sti 014", "counter")


def _declared_size(content: bytes) -> int | None:
    if content.startswith(b"RF64"):  # whose sizes, of the file and of the samples, have 64 bits
        whole, samples = (int.from_bytes(content[at : at + 8], "little") for at in (20, 28))
        return max(whole, samples) + 8
    size = int.from_bytes(content[4:8], "big" if content.startswith(b"RIFX") else "little") + 8
    return size if size < _UNKNOWN_LENGTH else None


def read_wav(content: bytes) -> Data:
    if len(content) + 1 < (declared := _declared_size(content) or 0):
        raise EOFError(f"it has {len(content)} of its {declared} bytes")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", scipy.io.wavfile.WavFileWarning)  # tags, mostly
        try:
            rate, samples = scipy.io.wavfile.read(io.BytesIO(content))
        except ValueError as error:
            raise Refusal(f"this WAV file cannot be read ({error}); save it as PCM") from None
    if rate <= 0:
        raise ValueError("its sampling rate is 0")
    if samples.dtype == np.uint8:  # the one depth at which silence is not zero
        samples = samples.astype(np.int16) - 128
    return Data(samples, fs=float(rate))


def read_edf(content: bytes, source: Source) -> Data:
    try:
        import edfio
    except ImportError:
        raise missing_extra("EDF or BDF", "edfio") from None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        read = edfio.read_bdf if content[0] == 0xFF else edfio.read_edf
        file = read(content, header_encoding="latin-1")
        if (declared := int(content[236:244])) > file.num_data_records:
            raise EOFError(f"it has {file.num_data_records} of its {declared} records")
        signals, names = file.signals, [signal.label.strip() for signal in file.signals]
        chosen, excluded = source.selection(names, len(names))
        kept = chosen or _usual_signals(signals, names, excluded, source)
        if len(rates := {signals[i].sampling_frequency for i in kept}) != 1:
            listed = " and ".join(f"{rate:g}" for rate in sorted(rates))
            raise Refusal(f"--columns mixes rates of {listed} Hz" if rates else "it has no signal")
        values = np.column_stack([signals[i].data for i in kept])
        if content[192:197] in (b"EDF+D", b"BDF+D") and not file.is_continuous:
            source.warn("the recording has pauses, which the fit runs across", "header")
    labels = [names[i] or f"x{i}" for i in kept]
    return Data(values, labels, float(rates.pop()), positions=kept)


def _usual_signals(
    signals: tuple, names: list[str], excluded: set[int], source: Source
) -> list[int]:
    """Those at the commonest rate, less any that only marks events."""
    rates = {
        i: signal.sampling_frequency
        for i, signal in enumerate(signals)
        if i not in excluded and names[i].lower() not in _NOT_SIGNALS
    }
    counts = Counter(rates.values())
    usual = max(counts, key=lambda rate: (counts[rate], rate), default=None)
    kept = [i for i, rate in rates.items() if rate == usual]
    for i in sorted(set(range(len(names))) - excluded - set(kept)):
        why = f"sampled at {rates[i]:g} Hz, not {usual:g}" if i in rates else "which marks events"
        source.note(f"left out {column_label(i, names[i])}, {why}")
    return kept

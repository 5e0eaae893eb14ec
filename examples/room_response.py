"""Identify the four responses from two loudspeakers to two microphones, all at once."""

import numpy as np
import scipy.signal

import blocktoeplitz as bt

rate, n_taps = 16_000, 1024
rng = np.random.default_rng(0)

# room[j, microphone, loudspeaker]: a direct sound, then a decaying tail.
since_arrival = np.arange(n_taps)[:, None, None] - np.array([[40, 95], [70, 25]])
tail = 0.2 * rng.standard_normal((n_taps, 2, 2)) * np.exp(-since_arrival / 150)
room = np.where(since_arrival > 0, tail, since_arrival == 0)

# Coloured and correlated, as music is: each response on its own would be misjudged.
played = scipy.signal.lfilter([1], [1, -0.9], rng.standard_normal((5 * rate, 2)), axis=0)
played = played @ [[1, 0.6], [0, 0.8]]
heard = scipy.signal.fftconvolve(played[:, None], room, axes=0).sum(axis=2)[: len(played)]
heard += 0.05 * rng.standard_normal(heard.shape)

# The recording starts while the music is playing, and stops before it ends.
taps = bt.wiener_filter(played[rate:], heard[rate:], n_taps, mode="valid")
misalignment = 20 * np.log10(np.linalg.norm(taps - room) / np.linalg.norm(room))
print(f"Arrivals, in samples:\n{np.abs(taps).argmax(axis=0)}\nMisalignment: {misalignment:.0f} dB")
assert misalignment < -40

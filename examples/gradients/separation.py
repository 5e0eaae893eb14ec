"""Train a separator through a signal-to-distortion loss that forgives a short filter.

The score is that of BSS Eval: the estimate is projected on the delayed copies of its source,
which is a Toeplitz solve, and what is left over is distortion.
"""

import torch
from torch.nn import functional

import blocktoeplitz.torch as btt

SAMPLES, FORGIVEN_TAPS = 4000, 64


def correlation(x, y):
    """``sum_t x[t] y[t+k]`` for the forgiven lags."""
    size = 2 * SAMPLES
    product = torch.fft.rfft(x, size).conj() * torch.fft.rfft(y, size)
    return torch.fft.irfft(product, size)[..., :FORGIVEN_TAPS]


def signal_to_distortion(estimates, sources):
    """In dB, for each of a batch of ``(sources, time)``."""
    own, cross = correlation(sources, sources), correlation(sources, estimates)
    taps = btt.solve(own[..., None, None], cross[..., None], loading=1e-6 * own[..., 0])
    explained = (taps[..., 0] * cross).sum(-1)
    return 10 * torch.log10(explained / (estimates.square().sum(-1) - explained))


torch.manual_seed(0)
sources = torch.randn(2, SAMPLES)
room = 0.4 * torch.randn(2, 2, 4) + torch.eye(2)[:, :, None] * torch.tensor([0, 0, 0, 1])
heard = functional.conv1d(functional.pad(sources, (3, 0)), room)

separator = torch.nn.Conv1d(2, 2, 4, bias=False)
optimizer, scores = torch.optim.Adam(separator.parameters(), 0.03), []
for _ in range(200):
    optimizer.zero_grad()
    score = signal_to_distortion(separator(functional.pad(heard, (3, 0))), sources).mean()
    (-score).backward()
    optimizer.step()
    scores.append(score.item())

before = signal_to_distortion(heard, sources).mean()
print(f"Signal to distortion: {before:.1f} dB as heard, {max(scores):.1f} dB once separated")
assert max(scores) > before + 15

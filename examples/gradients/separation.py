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
    """In dB, for each of a batch of ``(sources, time)``; NaN for a silent source."""
    own, cross = correlation(sources, sources), correlation(sources, estimates)
    loading = 1e-4 * own[..., 0]  # enough for the rounding of float32 lags
    taps = btt.solve(own[..., None, None], cross[..., None], loading=loading, on_error="nan")
    is_heard = taps.isfinite().all(dim=(-1, -2))
    # The mask comes before the logarithm, whose slope at NaN would spoil every gradient.
    explained = torch.where(is_heard, (taps[..., 0].nan_to_num() * cross).sum(-1), 1.0)
    distortion = torch.where(is_heard, estimates.square().sum(-1) - explained, 1.0)
    return torch.where(is_heard, 10 * torch.log10(explained / distortion), torch.nan)


torch.manual_seed(0)
sources = torch.randn(2, 2, SAMPLES)
sources[1, 1] = 0  # in the second mixture, one speaker says nothing
room = 0.4 * torch.randn(2, 2, 4) + torch.eye(2)[:, :, None] * torch.tensor([0, 0, 0, 1])
heard = functional.conv1d(functional.pad(sources, (3, 0)), room)

separator = torch.nn.Conv1d(2, 2, 4, bias=False)
optimizer, scores = torch.optim.Adam(separator.parameters(), 0.03), []
for _ in range(200):
    optimizer.zero_grad()
    score = signal_to_distortion(separator(functional.pad(heard, (3, 0))), sources).nanmean()
    (-score).backward()
    optimizer.step()
    scores.append(score.item())

before = signal_to_distortion(heard, sources).nanmean()
print(f"Signal to distortion: {before:.1f} dB as heard, {max(scores):.1f} dB once separated")
assert max(scores) > before + 15

"""The pictures show the model's own numbers, under its names."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import blocktoeplitz as bt

from .matrices import assert_close
from .timeseries import plain


@pytest.mark.parametrize(("m", "dtype"), [(1, float), (2, float), (3, complex), (21, float)])
def test_every_picture_is_drawn(m, dtype, tmp_path):
    x, names = plain.coloured((2000, m), dtype), [f"_${c}" for c in range(m)]
    model = bt.fit_var(x, 2, names=names)
    figures = [
        bt.plot.spectrum(model, fs=250),
        bt.plot.partial_autocorrelation(model),
        bt.plot.granger(model),
        bt.plot.impulse_response(model, 5),
        bt.plot.forecast(model, x, 4, fs=250),
    ]
    for figure in figures:
        figure.savefig(tmp_path / "picture.svg")
        assert m == 1 or names[-1] in (tmp_path / "picture.svg").read_text().replace("\\", "")
    assert bt.plot.taps(bt.fit_filter(x, x[:, :2], (-1, 2)))._repr_png_().startswith(b"\x89PNG")


def test_what_is_drawn():
    model = bt.fit_var(x := plain.coloured((500, 2)), 2, names=["a", "b"])
    band = model.bootstrap(x, lambda fitted: fitted.impulse_response(4), n_resamples=9, rng=0)
    ax = bt.plot.impulse_response(model, 4, interval=band, fs=10).axes[2]
    assert ax.get_ylabel() == "to b"
    assert_close(
        ax.lines[-1].get_xydata().T, [np.arange(5) / 10, model.impulse_response(4)[:, 1, 0]]
    )
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == band.high[:, 1, 0].max()
    past, ahead = bt.plot.forecast(model, x, 3).axes[1].lines
    assert_close(past.get_ydata(), x[-20:, 1])
    assert_close(ahead.get_ydata(), model.forecast(x, 3).mean[:, 1])
    assert bt.plot.coherence(model, ax=(figure := Figure()).subplots()) is figure


def test_bad_input():
    model = bt.VARModel([0.5], 1)
    for call, words in [
        (lambda: bt.plot.criteria(model), "fit_var"),
        (lambda: bt.plot.coherence(model), "two channels"),
        (lambda: bt.plot.spectrum(model, fs=0), "positive"),
        (lambda: bt.plot.impulse_response(model, 3, interval=np.zeros((2, 9, 1, 1))), "shape"),
        (lambda: bt.plot.taps(np.ones(4)), "n_taps"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()


def test_the_pictures_use_the_rate_of_the_model():
    x = pd.DataFrame(plain.coloured((500, 2)), pd.date_range("2020", periods=500, freq="4ms"))
    model = bt.fit_var(x, 1)
    for figure, last in [
        (bt.plot.spectrum(model), 125),
        (bt.plot.coherence(model), 125),
        (bt.plot.spectrum(model, fs=10), 5),
        (bt.plot.impulse_response(model, 5), 0.02),
        (bt.plot.forecast(model, x, 5), 0.02),
        (bt.plot.taps(bt.fit_filter(x[0], x[1], (0, 5))), 0.02),
    ]:
        assert figure.axes[0].lines[-1].get_xdata()[-1] == last


def test_the_band_of_a_forecast_has_the_error_of_the_estimates():
    x, u = plain.coloured((80, 2)), np.arange(83)
    fitted = bt.fit_var(x, 2, method="least-squares", exog=u[:80])
    by_hand = bt.VARModel(fitted.coefs, fitted.noise_cov)
    for model, exog in [(fitted, u), (by_hand, None)]:
        figure = bt.plot.forecast(model, x, 3, exog=exog)
        mean, cov = model.forecast(x, 3, exog=exog, parameter_error=model is fitted)
        top = figure.axes[0].collections[0].get_paths()[0].vertices[:, 1].max()
        assert top == pytest.approx((mean[:, 0] + 1.96 * cov[:, 0, 0] ** 0.5).max())
        assert ("exact" in figure.get_suptitle()) == (model is by_hand)

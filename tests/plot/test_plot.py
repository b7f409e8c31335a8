import numpy as np
import pytest
from matplotlib import pyplot

import jmsf

from references import SA4


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def test_functions_and_responses_have_a_curve_for_each_channel():
    assert [len(axis.lines) for axis in jmsf.plot.functions("donovan3").axes] == [3, 3]
    low, high = jmsf.plot.responses("haar").axes[0].lines
    np.testing.assert_allclose(
        low.get_ydata(), 2**0.5 * np.cos(np.pi / 2 * low.get_xdata()), atol=1e-14
    )
    assert high.get_ydata()[0] == pytest.approx(0, abs=1e-14)


def test_multiple_zeros_carry_their_count():
    assert [label.get_text() for label in jmsf.plot.zeros(SA4).axes[0].texts] == ["2", "2"]


def test_convergence_follows_the_closed_form():
    sizes, errors = jmsf.plot.convergence([2, 1], 50).axes[0].lines[0].get_data()
    np.testing.assert_allclose(errors[1:], 1 - np.sqrt(1 - 1 / sizes[1:]))


def test_decompositions():
    x = np.random.default_rng(0).normal(size=(16, 16))
    assert len(jmsf.plot.decomposition(jmsf.wavedec(x[0], "sa4", level=2)).axes) == 3
    picture = jmsf.plot.decomposition(jmsf.wavedec2(x, "sa4", "periodization", level=1))
    assert picture.axes[0].images[0].get_array().shape == x.shape
    with pytest.raises(ValueError, match="one signal or one grey image"):
        jmsf.plot.decomposition(jmsf.wavedec(x, "sa4", level=1))


@pytest.mark.parametrize(
    "draw",
    [
        lambda: jmsf.plot.overview("sa4"),
        lambda: jmsf.plot.convergence([2, 1], 10),
        lambda: jmsf.plot.rate_distortion(np.arange(64.0) % 7, "haar", [1]),
        lambda: jmsf.plot.spectra(np.ones((8, 2, 2), complex)),
    ],
)
def test_each_panel_has_a_title_and_both_axes_are_named(draw):
    figure = draw()
    for axis in figure.axes:
        assert axis.get_title() and (axis.get_xlabel() or figure.get_supxlabel())
        assert axis.get_ylabel() or figure.get_supylabel()


def test_a_banks_name_stays_text(tmp_path):
    haar, image = jmsf.bank("haar"), np.random.default_rng(0).normal(size=(32, 32))
    bank = jmsf.FilterBank(haar.lowpass, haar.highpass, name="_$x_{$")
    curves = jmsf.plot.rate_distortion(image, [bank, haar], [0.5, 1])
    assert [text.get_text() for text in curves.axes[0].get_legend().texts] == ["_$x_{$", "haar"]
    for figure in (curves, jmsf.plot.decomposition(jmsf.wavedec2(image, bank, level=1))):
        figure.savefig(tmp_path / "figure.png")

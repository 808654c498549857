"""What the plots of a design show."""

import io

import numpy as np
import pytest
import scipy.linalg as la
from matplotlib import pyplot
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import lmisi
from tests import oracle
from tests.files.test_designs import SAMPLES
from tests.plants import chain

pytestmark = pytest.mark.filterwarnings("error", "ignore::DeprecationWarning")


@pytest.fixture(scope="module")
def design():
    plant, S = chain(3)
    names = {"u": ["<i>", "$\\bad$", "c"], "z": [f"_$\\z{k}$" for k in range(plant.nz)]}
    return lmisi.design_static(plant.replace(names=names), S, "hinf", method="si", refine=False)


def line(design, kind, label, **options):
    ax = design.plot(kind, ax=Figure().subplots(), **options)
    return next(each for each in ax.lines if label in each.get_label()).get_xydata().T


def test_patterns(design):
    axes = design.plot("patterns", ax=Figure().subplots(1, 4))
    for ax, pattern in zip(axes, (design.S, design.T, design.R), strict=False):
        assert_array_equal(ax.images[0].get_array().filled(0), np.asarray(pattern))
    assert_allclose(axes[3].images[1].get_array().filled(0), np.abs(design.K))


def test_poles(design):
    for label, A in (("open", design.plant.A), ("closed", oracle.close(design.plant, design.K)[0])):
        real, imaginary = line(design, "poles", label)
        assert_allclose(np.poly(real + 1j * imaginary), np.poly(A), rtol=1e-6, atol=1e-6)


def test_singular_values_peak_at_the_norm(design):
    peak = oracle.cost(design.plant, design.K, "hinf")
    assert line(design, "singular_values", "closed")[1].max() == pytest.approx(peak, rel=0.01)


def test_response(design):
    A, B, C, _ = oracle.close(design.plant, design.K)
    times, z = line(design, "response", "z5", w="w[2]")
    assert_allclose(z[::50], [C[5] @ la.expm(A * t) @ B[:, 2] for t in times[::50]], atol=1e-8)


@pytest.mark.parametrize("sample", [None, "sparse", "dynamic"])
def test_the_overview_renders(design, sample):
    figure = (lmisi.load_design(SAMPLES / f"{sample}.npz") if sample else design).plot()
    assert len(figure.axes) == 7
    figure.set_layout_engine("none")  # Laying out seven axes takes longer than drawing them.
    figure.savefig(io.BytesIO(), dpi=30)
    pyplot.close(figure)


def test_the_front():
    front = lmisi.tradeoff(*chain(2))
    drawn = (ax := front.plot(ax=Figure().subplots())).lines[0].get_xydata()
    heights = (ax.transData + ax.transAxes.inverted()).transform(drawn)[:, 1]
    assert np.median(heights) > 0.2  # On a linear scale all but one would lie along the bottom.
    assert_allclose(drawn, [[each.S.nnz, each.cost] for each in front])


def test_html_is_escaped(design):
    assert "<i>" not in design._repr_html_() and "&lt;i&gt;" in design._repr_html_()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"kind": "nichols"}, "kind must be one of"),
        ({"kind": "poles", "ax": 3}, "ax must be"),
        ({"kind": "patterns", "ax": Figure().subplots()}, "list of 4"),
        ({"kind": "poles", "w": 0}, "w chooses"),
        ({"kind": "response", "w": 3}, "w must be at most 2"),
    ],
)
def test_bad_arguments(design, arguments, cause):
    with pytest.raises(lmisi.InputError, match=cause):
        design.plot(**arguments)

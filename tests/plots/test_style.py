import io
from itertools import pairwise

import matplotlib as mpl
import pytest
from matplotlib.colors import rgb_to_hsv, to_rgb

from gnssrx.plots import style
from gnssrx.signals import SYSTEMS, System


def test_draws_a_png_and_leaves_the_users_style_alone():
    before = mpl.rcParams["axes.prop_cycle"]
    with style.styled_figure(1, 2) as (figure, axes):
        (line,) = axes[1].semilogy([1, 10])
        axes[0].set_title(style.literal(r"$\no formula{$"))
    assert line.get_color() == style.BLUE
    figure.savefig(png := io.BytesIO(), format="png")
    assert png.getvalue().startswith(b"\x89PNG")
    assert mpl.rcParams["axes.prop_cycle"] == before


def test_a_satellites_colour_keeps_its_systems_hue(monkeypatch):
    def hue(colour):
        return rgb_to_hsv(to_rgb(colour))[0]

    monkeypatch.setitem(SYSTEMS, "X", System(letter="X", name="Made up", abbreviation="XXX"))
    bases = style.BLUE, style.VERMILION, style.GREEN, style.PURPLE, style.ORANGE
    for system, base in zip("EGCJX", bases, strict=True):
        colours = [style.satellite_colour(f"{system}{number:02d}") for number in range(1, 37)]
        assert [hue(colour) for colour in colours] == pytest.approx([hue(base)] * 36, abs=0.01)
        assert all(one != following for one, following in pairwise(colours))

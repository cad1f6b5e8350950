import matplotlib as mpl

from gnssrx.plots import style


def test_draws_a_png_and_leaves_the_users_style_alone():
    before = mpl.rcParams["axes.prop_cycle"]
    with style.styled_figure(1, 2) as (figure, axes):
        (line,) = axes[1].semilogy([1, 10])
        axes[0].set_title(style.literal(r"$\no formula{$"))
    assert line.get_color() == style.BLUE
    assert style.to_png(figure).startswith(b"\x89PNG")
    assert mpl.rcParams["axes.prop_cycle"] == before

"""The sky and the ground, shared by the figure functions, the report and the live view."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import pymap3d
from matplotlib.axes import Axes
from matplotlib.patches import Circle
from matplotlib.ticker import MaxNLocator

from gnssrx.arrays import Bools, Floats, Table
from gnssrx.plots import style
from gnssrx.plots.history import column_or_nan
from gnssrx.plots.panel import Panel, add_legend
from gnssrx.plots.scales import finite, round_up
from gnssrx.plots.true_errors import POSITION_ERRORS

_SIGMAS_95 = math.sqrt(-2 * math.log(0.05))  # in two dimensions
_ELLIPSE_SHARE = 0.02  # of a track's extent: anything smaller would be a dot
_ELLIPSES_ACROSS = 8
_ELLIPSE_COLUMNS = ("sigma_east_m", "sigma_north_m", "covariance_east_north_m2")
_PEN_UP = np.full((2, 1), np.nan)
_SKY_LIMIT = 1.17
_LABEL_SIZE = 0.2 + 0.1j  # in radii of the horizon
_LABEL_SIDES = (0.17, -0.17, 0.11j, -0.11j, 0.14 + 0.08j, -0.14 + 0.08j, 0.14 - 0.08j, -0.14 - 0.08j)


def local_m(positions: Table, origin: Table | None = None) -> Floats:
    """Rows of east, north and up, from the last fix: their own, or that of `origin`."""
    origin = origin or positions
    offsets_m = (positions[f"{axis}_m"] - origin[f"{axis}_m"][-1] for axis in "xyz")
    latitude_deg, longitude_deg = origin["latitude_deg"][-1], origin["longitude_deg"][-1]
    return np.reshape(pymap3d.ecef2enuv(*offsets_m, latitude_deg, longitude_deg), (3, -1))


def error_ellipse_m(east_sigma_m: float, north_sigma_m: float, covariance_m2: float) -> Floats:
    """Rows of east and north round the ellipse that holds the truth 95 times in 100."""
    matrix_m2 = np.nan_to_num([[east_sigma_m**2, covariance_m2], [covariance_m2, north_sigma_m**2]])
    variances_m2, axes = np.linalg.eigh(matrix_m2)
    angle = np.linspace(0, math.tau, 73)
    return _SIGMAS_95 * (axes * np.sqrt(variances_m2.clip(0))) @ np.array([np.cos(angle), np.sin(angle)])


class SkyPanel(Panel):
    """Drawn on plain axes, so that a caller need not make polar ones."""

    def __init__(self, axes: Axes) -> None:
        super().__init__(axes)
        axes.set(xlim=(-_SKY_LIMIT, _SKY_LIMIT), ylim=(-_SKY_LIMIT, _SKY_LIMIT), aspect=1)
        axes.set_axis_off()
        self.places: dict[str, complex] = {}  # east + j north, in radii of the horizon
        axes.plot([-1, 1, np.nan, 0, 0], [0, 0, np.nan, -1, 1], color=style.RULE, linewidth=0.7)
        for elevation_deg in (0, 30, 60):
            radius, colour = 1 - elevation_deg / 90, style.RULE if elevation_deg else style.GREY
            axes.add_patch(Circle((0, 0), radius, fill=False, color=colour, linewidth=0.8))
            axes.text(0.01, radius - 0.01, f"{elevation_deg}°", va="top", fontsize=7, color=style.GREY)
        for name, place in zip("NESW", (1.09j, 1.09, -1.09j, -1.09), strict=True):
            axes.text(place.real, place.imag, name, ha="center", va="center_baseline", color=style.MUTED)

    def show(self, paths_deg: Mapping[str, Floats], chosen: str | None = None) -> None:
        """Each path has a row of azimuths and one of elevations. The satellite is drawn at its end."""
        for artist in self.content:
            artist.remove()
        self.content, self.places = [], {}
        for sat, (azimuth_deg, elevation_deg) in paths_deg.items():
            path = (1 - elevation_deg.clip(0) / 90) * 1j * np.exp(-1j * np.radians(azimuth_deg))
            self.places[sat] = complex(path[-1])
            line = self.add_line(
                color=style.satellite_colour(sat), marker="o", markevery=[len(path) - 1], label=sat,
                markersize=7, markeredgecolor="white", markeredgewidth=0.5,
            )  # fmt: skip
            if sat == chosen:
                line.set(markersize=9, markeredgecolor=style.BLACK, markeredgewidth=1.5)
            line.set_data(path.real, path.imag)
        taken = list(self.places.values())
        for sat, place in self.places.items():
            spot = min(
                (place + side for side in _LABEL_SIDES), key=lambda spot: _crowding(spot, place, taken)
            )
            taken.append(spot)
            self.content.append(
                self.axes.text(spot.real, spot.imag, style.literal(sat), fontsize=8, ha="center", va="center")
            )


def _crowding(spot: complex, own: complex, taken: list[complex]) -> float:
    """How much a label there would cover of the dots and labels so far, and of the horizon."""
    apart = (spot - other for other in taken if other != own)
    return max(abs(spot) - 0.92, 0) * 0.03 + sum(
        max(_LABEL_SIZE.real - abs(gap.real), 0) * max(_LABEL_SIZE.imag - abs(gap.imag), 0) for gap in apart
    )


def bridged_fixes(positions: Table) -> Bools:
    """The fixes made with too few satellites in sight, which rest on the model of motion."""
    return column_or_nan(positions, "bridged") == 1


class PositionPanel(Panel):
    def __init__(self, axes: Axes) -> None:
        super().__init__(axes)
        axes.set_xlabel("East of the last fix (m)")
        axes.set(ylabel="North of the last fix (m)", aspect=1, xlim=(-1, 1), ylim=(-1, 1))
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        self._true = self.add_line(color=style.VERMILION, marker="+", markersize=10, label="truth")
        self._fixes = self.add_line(color=style.BLUE, linestyle="", marker="o", markersize=3, label="fixes")
        self._bridged = self.add_line(color=style.ORANGE, linestyle="", marker="s", ms=3.5, label="bridged")
        self._ellipse = self.add_line(color=style.BLACK, linewidth=1, label="95% ellipse")
        add_legend(axes, [self._fixes, self._ellipse])

    def show_track(self, positions: Table, origin: Table) -> None:
        """`show`, with ellipses all along the track, enlarged if they would be lost beside it."""
        place_m = local_m(positions)[:2]
        extent_m = float(np.ptp(place_m, axis=1).max())
        sigma_m = np.hypot(positions["sigma_east_m"], positions["sigma_north_m"])
        usual_m = _SIGMAS_95 * float(np.median(finite(sigma_m))) if np.isfinite(sigma_m).any() else math.inf
        enlargement = max(round_up(max(_ELLIPSE_SHARE * extent_m / max(usual_m, 1e-3), 1e-9)), 1.0)
        # The last fix first, then the least certain ones, each where there is room for it.
        room_m, rows = max(extent_m / _ELLIPSES_ACROSS, enlargement * usual_m), [len(sigma_m) - 1]
        is_free = np.ones(len(sigma_m), bool)
        while (is_free := is_free & (np.hypot(*(place_m - place_m[:, rows[-1:]])) > room_m)).any():
            rows.append(int(np.where(is_free, np.nan_to_num(sigma_m), -1).argmax()))
        self.show(positions, rows, enlargement, origin)
        if enlargement > 1:
            self._ellipse.set_label(f"95% ellipse \N{MULTIPLICATION SIGN}{enlargement:g}")
        optional = (line for line in (self._bridged, self._true) if np.size(line.get_xdata()))
        add_legend(self.axes, [self._fixes, self._ellipse, *optional])

    def show(
        self,
        positions: Table,
        ellipse_rows: Sequence[int] = (-1,),
        enlargement: float = 1.0,
        origin: Table | None = None,
    ) -> None:
        """The fixes, with an error ellipse at each of `ellipse_rows`. There must be a fix."""
        self._set_empty(False)
        drawn_m, bridged = [local_m(positions, origin)[:2]], bridged_fixes(positions)
        self._fixes.set_data(*drawn_m[0][:, ~bridged])
        self._bridged.set_data(*drawn_m[0][:, bridged])
        for row in ellipse_rows:
            ellipse_m = error_ellipse_m(*(positions[name][row] for name in _ELLIPSE_COLUMNS))
            drawn_m += [drawn_m[0][:, [row]] + enlargement * ellipse_m, _PEN_UP]
        self._ellipse.set_data(*np.hstack(drawn_m[1:]))
        if POSITION_ERRORS[0] in positions:
            drawn_m.append(drawn_m[0] - [positions[name] for name in POSITION_ERRORS[:2]])
            self._true.set_data(*drawn_m[-1])
            self._true.set_markevery([drawn_m[-1].shape[1] - 1])
        east_m, north_m = (finite(values) for values in np.hstack(drawn_m))
        step_m = round_up(float(np.max([np.ptp(east_m), np.ptp(north_m), 0.01])) / 10)
        middles_m = [step_m * round((v.min() + v.max()) / 2 / step_m) for v in (east_m, north_m)]
        reach_m = max(np.abs(east_m - middles_m[0]).max(), np.abs(north_m - middles_m[1]).max())
        half_m = step_m * math.ceil(reach_m / step_m + 0.5)
        self.axes.set_xlim(middles_m[0] - half_m, middles_m[0] + half_m)
        self.axes.set_ylim(middles_m[1] - half_m, middles_m[1] + half_m)

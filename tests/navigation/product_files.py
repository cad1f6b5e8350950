"""Files of precise products for the made-up constellations, written from the formats' descriptions."""

import numpy as np

from gnssrx.constants import SPEED_OF_LIGHT_M_S as C
from gnssrx.models.orbits.kepler import satellite_state
from gnssrx.models.tides import sun_and_moon_m
from tests.positioning.skies import TOE

OFFSET_M = np.array([0.4, 0.1, 1.5])  # of every antenna


def labelled(*pairs):
    return [f"{content:60}{label}" for content, label in pairs]


def date(since_toe_s):
    time = (TOE + float(since_toe_s)).calendar()
    return f"{time:%Y %m %d %H %M} {time.second:9.6f}"


def body_axes(position_m, mjd):
    """x, y and z by the IGS's convention."""
    z = -position_m / np.linalg.norm(position_m, axis=1, keepdims=True)
    y = np.cross(z, sun_and_moon_m(mjd)[0] - position_m)
    y /= np.linalg.norm(y, axis=1, keepdims=True)
    return np.cross(y, z), y, z


def centre_and_clock(ephemeris, times_s):
    """As products state them: the centre of mass, and the clock without its relativistic term."""
    state = satellite_state(ephemeris, TOE - ephemeris.toe + np.asarray(times_s, float))
    axes = body_axes(state.position_m, 44_244 + 7 * TOE.week + (TOE.tow_s + np.asarray(times_s)) / 86_400)
    centre_m = state.position_m - sum(m * axis for m, axis in zip(OFFSET_M, axes, strict=True))
    return centre_m, state.clock_s + 2 * np.vecdot(state.position_m, state.velocity_m_s) / C**2


def sp3(ephemerides, times_s=range(-7200, 7201, 900), system="GPS", lag_s=0, lead_s=lambda sat, time_s: 0):
    lines = [f"#dP{date(times_s[0])}", "## 2300", f"%c M  cc {system} ccc", "%c cc cc ccc ccc", "/* made up"]
    states = {str(e.satellite): centre_and_clock(e, times_s) for e in ephemerides}
    for k, time_s in enumerate(times_s):
        lines.append(f"*  {date(time_s - lag_s)}")
        for sat, (centre_m, clock_s) in states.items():
            values = *centre_m[k] / 1e3, 1e6 * (clock_s[k] + lead_s(sat, time_s))
            lines.append(f"P{sat}" + "".join(f"{value:14.6f}" for value in values))
    return [*lines, "EOF"]


def clocks(ephemerides, times_s=range(0, 1801, 30), version="3.00", lead_s=lambda sat, time_s: 0):
    first, width = (f"{version:>9}{'':11}C", 4) if version < "3.04" else (f"{version:21}C", 9)
    header = labelled((first, "RINEX VERSION / TYPE"), ("AS IT WERE", "COMMENT"), ("", "END OF HEADER"))
    lines = [line[:60] + " " * (width - 4) + line[60:] for line in header]
    states = {str(e.satellite): centre_and_clock(e, times_s)[1] for e in ephemerides}
    for k, time_s in enumerate(times_s):
        lines += [f"AR {'BRUX':{width}} {date(time_s)}  3    1.0E-07  1.0E-11", "-1.000000000000E-12"]
        for sat, clock_s in states.items():
            lines.append(f"AS {sat:{width}} {date(time_s)}  1   {clock_s[k] + lead_s(sat, time_s):19.12E}")
    return lines


def antex(ephemerides):
    """Each satellite's number once had another antenna. Galileo's two differ, and combine to `OFFSET_M`."""
    lines = labelled(("     1.4            M", "ANTEX VERSION / SYST"), ("", "END OF HEADER"))
    for sat in (str(e.satellite) for e in ephemerides):
        pair = {"G": {1: 0, 2: 0}, "E": {1: 0.126, 5: 0.226}, "C": {2: 0, 6: 0}}[sat[0]]
        for validity, scale in (("VALID UNTIL", 3), ("VALID FROM", 1)):
            lines += labelled((f"{'BLOCK':20}{sat:20}{sat[0]}001", "TYPE / SERIAL NO"))
            lines += labelled(("  2010     1     1     0     0    0.0000000", validity))
            for band, more_m in pair.items():
                for kind, offset_m in (("FREQUENCY", scale * OFFSET_M + more_m), ("FREQ RMS", np.zeros(3))):
                    values = "".join(f"{1e3 * m:10.2f}" for m in offset_m)
                    lines += labelled(
                        (f"   {sat[0]}0{band}", f"START OF {kind}"), (values, "NORTH / EAST / UP")
                    )
            lines += labelled(("", "END OF ANTENNA"))
    return lines


def biases(*records, day=37):
    """Each record is a satellite, one code or two, and nanoseconds."""
    lines = ["%=BIA 1.00 XXX", "+BIAS/SOLUTION", "*BIAS SVN_ PRN STATION__"]
    for sat, codes, ns in records:
        kind, span = "DSB" if " " in codes else "OSB", f"2024:{day:03d}:00000 2024:{day + 1:03d}:00000"
        for station, value in (("", ns), ("BRUX", 99)):
            lines.append(
                f" {kind}  X001 {sat} {station:9} {codes.replace(' ', '  '):9} {span} ns   {value:21.4f}"
            )
    return [*lines, "-BIAS/SOLUTION", "%=ENDBIA"]


def ionex(tecu, hours=(10, 12, 14), latitudes=(87.5, -87.5, -2.5), longitudes=(-180, 180, 5), day=6):
    """`tecu` is a function of latitude, longitude and the hour in UT."""

    def numbers(*values):
        return "  " + "".join(f"{value:6.1f}" for value in values)

    lines = labelled(
        ("     1.0            IONOSPHERE MAPS", "IONEX VERSION / TYPE"),
        (f"{len(hours):6d}", "# OF MAPS IN FILE"),
        ("  6371.0", "BASE RADIUS"),
        (numbers(350, 350, 0), "HGT1 / HGT2 / DHGT"),
        (numbers(*latitudes), "LAT1 / LAT2 / DLAT"),
        (numbers(*longitudes), "LON1 / LON2 / DLON"),
        ("", "END OF HEADER"),
    )
    for hour in hours:
        lines += labelled(("", "START OF TEC MAP"), (f"  2024 2 {day} {hour} 0 0", "EPOCH OF CURRENT MAP"))
        for latitude in np.arange(latitudes[0], latitudes[1] + latitudes[2] / 2, latitudes[2]):
            lines += labelled((numbers(latitude, *longitudes, 350), "LAT/LON1/LON2/DLON/H"))
            row = range(longitudes[0], longitudes[1] + 1, longitudes[2])
            text = "".join(f"{round(10 * tecu(latitude, longitude, hour)):5d}" for longitude in row)
            lines += [text[k : k + 80] for k in range(0, len(text), 80)]
        lines += labelled(("", "END OF TEC MAP"))
    return lines


def written(folder, **files):
    for name, lines in files.items():
        (folder / name).write_text("\n".join(lines) + "\n")
    return [folder / name for name in files]

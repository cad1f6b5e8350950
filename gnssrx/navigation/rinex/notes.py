"""What RINEX 3 has no field for, kept in the header's comments so that gnssrx reads back all that it wrote.

A note is a list of words. Its first line begins with `gnssrx:` and its kind, and further lines with `+`.
Times are a GPS week and a second, or two dashes. Results folders store these, so a kind's words never change.

    SET      an ephemeris: satellite, message, issue, clock issue, healthy, health bits; transmitted, toc,
             toe; the numbers of `_SET_FIELDS`; each group delay's name and value
    STANDIN  the records that are written for other programs alone: satellite, message, issue, toe
    IONO     coefficients: model, first and last time, the values
    HEALTH   a report: satellite, time, value, the flag's name
    FOLDED   each BeiDou record's last spare field has been subtracted from its af0, TGD1 and TGD2
"""

import textwrap
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice

from gnssrx.gps_time import WEEK_S, GpsTime
from gnssrx.navigation.elements import is_possible_orbit
from gnssrx.navigation.ephemeris import Ephemeris, HealthReport, IonosphereSet
from gnssrx.navigation.rinex.layout import IONOSPHERE_SIZES, LARGEST_VALUE
from gnssrx.signals import Satellite

PREFIX = "gnssrx:"
CONTINUATION = "+ "

_SET_FIELDS = (
    "accuracy_m", "af0_s", "af1_s_s", "af2_s_s2", "semi_major_axis_m", "semi_major_axis_rate_m_s",
    "eccentricity", "mean_anomaly_rad", "mean_motion_offset_rad_s", "mean_motion_rate_rad_s2", "perigee_rad",
    "inclination_rad", "inclination_rate_rad_s", "node_rad", "node_rate_rad_s",
    "cuc_rad", "cus_rad", "crc_m", "crs_m", "cic_rad", "cis_rad",
)  # fmt: skip
_LAST_WEEK = 11_000

RecordKey = tuple[Satellite, str, int, GpsTime]


def record_key(ephemeris: Ephemeris) -> RecordKey:
    return ephemeris.satellite, ephemeris.message, ephemeris.issue, ephemeris.toe


@dataclass(slots=True)
class Notes:
    """The notes of one file."""

    sets: list[Ephemeris] = field(default_factory=list)
    stand_ins: set[RecordKey] = field(default_factory=set)
    ionospheres: list[IonosphereSet] = field(default_factory=list)
    health: list[HealthReport] = field(default_factory=list)
    is_folded: bool = False

    def lines(self) -> list[str]:
        """The text of the comments."""
        notes: list[list[object]] = [["FOLDED"]] if self.is_folded else []
        notes += [["HEALTH", r.satellite, _time_words(r.said), r.value, r.flag] for r in self.health]
        for one in self.ionospheres:
            span = _time_words(one.first), _time_words(one.last)
            notes.append(["IONO", one.model, *span, *map(float, one.coefficients)])
        notes += [["STANDIN", *key[:3], _time_words(key[3])] for key in sorted(self.stand_ins)]
        notes += [["SET", *_set_words(ephemeris)] for ephemeris in self.sets]
        wrapper = textwrap.TextWrapper(60, PREFIX, CONTINUATION, break_on_hyphens=False)
        return [line for note in notes for line in wrapper.wrap(" ".join(map(str, note)))]

    def read(self, note: str) -> None:
        """Adds one note, given without its prefix. It raises ValueError for a damaged one."""
        words = iter(note.split())
        try:
            match next(words):
                case "FOLDED":
                    self.is_folded = True
                case "HEALTH":
                    satellite, said, value = Satellite.parse(next(words)), _time(words), _whole(words)
                    self.health.append(HealthReport(satellite, " ".join(words), value, said))
                case "IONO":
                    self.ionospheres.append(_ionosphere(words))
                case "STANDIN":
                    self.stand_ins.add(
                        (Satellite.parse(next(words)), next(words), _whole(words), _date(words))
                    )
                case "SET":
                    self.sets.append(_set(words))
        except StopIteration:
            raise ValueError("it ends too soon") from None


def _time_words(time: GpsTime | None) -> str:
    return f"{time.week} {time.tow_s:.12g}" if time else "- -"


def _set_words(e: Ephemeris) -> list[object]:
    return [
        *(e.satellite, e.message, e.issue, e.clock_issue, int(e.healthy), e.health_bits),
        *map(_time_words, (e.transmitted, e.toc, e.toe)),
        *(min(float(getattr(e, name)), LARGEST_VALUE / 10) for name in _SET_FIELDS),
        *(f"{name} {float(value)}" for name, value in e.group_delays_s.items()),
    ]


def _number(word: str) -> float:
    if not abs(value := float(word)) < LARGEST_VALUE:
        raise ValueError(f"{word!r} is not a possible value")
    return value


def _whole(words: Iterator[str]) -> int:
    return int(_number(next(words)))


def _time(words: Iterator[str]) -> GpsTime | None:
    week, second = next(words), next(words)
    if week == second == "-":
        return None
    if not (0 <= int(week) < _LAST_WEEK and 0 <= float(second) <= WEEK_S):
        raise ValueError(f"week {week} and second {second} are not a time")
    return GpsTime(int(week), float(second))


def _date(words: Iterator[str]) -> GpsTime:
    if time := _time(words):
        return time
    raise ValueError("a time is missing")


def _ionosphere(words: Iterator[str]) -> IonosphereSet:
    model, first, last, values = next(words), _time(words), _time(words), tuple(map(_number, words))
    if len(values) != IONOSPHERE_SIZES.get(model) or (first is None) != (last is None):
        raise ValueError("these are not a model's coefficients")
    return IonosphereSet(model, values, first, last)


def _set(words: Iterator[str]) -> Ephemeris:
    ephemeris = Ephemeris(
        satellite=Satellite.parse(next(words)),
        message=next(words),
        issue=_whole(words),
        clock_issue=_whole(words),
        healthy=bool(_whole(words)),
        health_bits=_whole(words),
        transmitted=_date(words),
        toc=_date(words),
        toe=_date(words),
        **dict(zip(_SET_FIELDS, map(_number, islice(words, len(_SET_FIELDS))), strict=True)),
        group_delays_s={name: _number(next(words)) for name in words},
    )
    if not is_possible_orbit(ephemeris.semi_major_axis_m, ephemeris.eccentricity):
        raise ValueError("this is not a possible ephemeris")
    return ephemeris

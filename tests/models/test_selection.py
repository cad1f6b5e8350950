import pytest

from gnssrx.models.range_model import range_model
from gnssrx.navigation.ephemeris import NavigationData
from gnssrx.signals import SIGNALS, Channel
from tests.positioning.skies import TOE, make_ephemeris


def made(name, minutes, **changes):
    return make_ephemeris(name, toe=TOE + 60 * minutes, **changes)


def chosen(*ephemerides):
    satellite = ephemerides[0].satellite
    channel = Channel(satellite, next(one for one in SIGNALS.values() if satellite in one.satellites))
    (issue,) = range_model(NavigationData(ephemerides), TOE).select([channel], TOE).issue
    return ephemerides[issue] if issue >= 0 else None


@pytest.mark.parametrize(
    ("winner", "loser"),
    [
        (made("G01", 50), made("G01", -70)),
        (made("E01", -30), made("E01", 5)),
        (made("E01", -30), made("E01", -10, message="FNAV")),
        (made("E01", -10, message="FNAV"), made("E01", -270)),
        (made("E01", -200), made("E01", -1, message="INAV16")),
        (made("E01", 10), made("E01", -1, message="INAV16")),
        (made("C21", -40, message="CNV1"), made("C21", -10)),
        (made("G01", -110), made("G01", 10, healthy=False)),
    ],
    ids=[
        "nearest", "Galileo after toe", "I/NAV over F/NAV", "valid over stale", "full over coarse",
        "early full over coarse", "B-CNAV1 over D1", "an orbit that was sent as fit",
    ],
)  # fmt: skip
def test_prefers(winner, loser):
    assert chosen(winner, loser) is winner
    assert chosen(loser, winner) is winner


@pytest.mark.parametrize(
    ("name", "message", "serves_minutes", "too_far_minutes"),
    [
        ("G01", "LNAV", 170, 190),
        ("E01", "INAV", -290, -310),
        ("E01", "INAV", 50, 70),
        ("J02", "LNAV", 110, 130),
        ("C21", "D1", -110, -130),
        ("E01", "INAV16", -15, -25),
    ],
)
def test_a_set_serves_a_little_past_its_span(name, message, serves_minutes, too_far_minutes):
    assert chosen(made(name, serves_minutes, message=message)) is not None
    assert chosen(made(name, too_far_minutes, message=message)) is None


def test_a_set_decoded_later_serves_earlier_epochs():
    assert chosen(made("E01", -10, transmitted=TOE + 40)) is not None


def test_the_same_time_of_another_week_does_not_serve():
    assert chosen(made("G01", 7 * 24 * 60)) is None

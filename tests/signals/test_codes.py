import csv
import hashlib

import pytest

from gnssrx.signals import SIGNALS, Satellite, codes

GENERATORS = {
    "L1CA": codes.l1ca,
    "E1B": codes.e1_data,
    "E1C": codes.e1_pilot,
    "L1CD": codes.l1c_data,
    "L1CP": codes.l1c_pilot,
    "L1CO": codes.l1c_overlay,
    "B1CD": codes.b1c_data,
    "B1CP": codes.b1c_pilot,
    "B1CS": codes.b1c_secondary,
}


@pytest.mark.parametrize("family", GENERATORS)
def test_codes_match_the_published_ones(shared, family):
    with (shared / "reference/codes/check_values.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["signal"] == family]
    assert len(rows) >= 50
    for row in rows:
        text = ((GENERATORS[family](int(row["prn"])) < 0) + ord("0")).astype("u1").tobytes()
        assert hashlib.sha256(text).hexdigest() == row["sha256"], row["prn"]


@pytest.mark.parametrize("signal", SIGNALS.values(), ids=SIGNALS)
def test_signals_have_unit_power(signal):
    satellite = signal.satellites[0]
    power = sum(
        abs(part.amplitude) ** 2 * (part.chip_weights(satellite, subcarrier) ** 2).mean()
        for part in signal.components
        for subcarrier in part.subcarriers
    )
    assert power == pytest.approx(1)


def test_qzss_numbers_its_codes_from_193():
    assert Satellite.parse("J02").prn == 194

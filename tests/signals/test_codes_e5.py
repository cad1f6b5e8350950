import csv
import hashlib

import pytest

from gnssrx.signals import Satellite, codes

GENERATORS = {
    "E5AI": codes.e5a_data,
    "E5AQ": codes.e5a_pilot,
    "E5AQS": codes.e5a_secondary,
    "E5BI": codes.e5b_data,
    "E5BQ": codes.e5b_pilot,
    "E5BQS": codes.e5b_secondary,
    "L5I": codes.l5_data,
    "L5Q": codes.l5_pilot,
    "B2AD": codes.b2a_data,
    "B2AP": codes.b2a_pilot,
    "B2APS": codes.b2a_secondary,
}
COMMON_SECONDARIES = {
    "E5AI": codes.e5a_data_secondary,
    "E5BI": codes.e5b_data_secondary,
    "L5I": codes.l5_data_secondary,
    "L5Q": codes.l5_secondary,
    "B2AD": codes.b2a_data_secondary,
}


def table(shared, name):
    with (shared / "reference/codes" / name).open() as file:
        return list(csv.DictReader(file))


def spelled(chips):
    return ((chips < 0) + ord("0")).astype("u1").tobytes()


def test_every_code_matches_the_published_one(shared):
    senders = {row["code_prn"]: Satellite.parse(row["satellite"]) for row in table(shared, "qzss_l1cb.csv")}
    rows = table(shared, "check_values_e5.csv")
    assert len(rows) == 641
    for row in rows:
        family, prn = row["signal"], row["prn"]
        chips = codes.l1cb(senders[prn].prn) if family == "L1CB" else GENERATORS[family](int(prn))
        assert hashlib.sha256(spelled(chips)).hexdigest() == row["sha256"], (family, prn)


@pytest.mark.parametrize("component", COMMON_SECONDARIES)
def test_secondary_codes_that_all_satellites_share(shared, component):
    published = {row["component"]: row["secondary_bits"] for row in table(shared, "e5_registers.csv")}
    assert spelled(COMMON_SECONDARIES[component](7)).decode() == published[component]

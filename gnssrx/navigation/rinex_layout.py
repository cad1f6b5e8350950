"""The fields of RINEX navigation records, in the order written. Reader and writer share them."""

FIELD_WIDTH = 19
BEIDOU_LAG_S = 14
BEIDOU_FIRST_WEEK = 1356
GALILEO_FNAV_SOURCE = 0b01_0000_0010  # E5a-I, with the clock for E5a and E1
GALILEO_INAV_SOURCE = 0b10_0000_0001  # E1-B, with the clock for E5b and E1

# Fields that carry the name and unit of an `Ephemeris` attribute.
PLAIN_FIELDS = (
    "af0_s", "af1_s_s", "af2_s_s2", "eccentricity", "mean_anomaly_rad", "mean_motion_offset_rad_s",
    "perigee_rad", "inclination_rad", "inclination_rate_rad_s", "node_rad", "node_rate_rad_s",
    "cuc_rad", "cus_rad", "crc_m", "crs_m", "cic_rad", "cis_rad",
    "semi_major_axis_rate_m_s", "mean_motion_rate_rad_s2",
)  # fmt: skip
GROUP_DELAY_FIELDS = (
    "TGD", "ISC_L1CA", "ISC_L1CD", "ISC_L1CP", "BGD_E5a", "BGD_E5b",
    "TGD1", "TGD2", "TGD_B1Cp", "TGD_B2ap", "ISC_B1Cd",
)  # fmt: skip

Layout = tuple[tuple[str, ...], ...]
"""The names on each line of a record. `epoch` is the satellite and `toc`; `-` is spare or of no use here."""


def _layout(second_line_start: str, fourth_line_start: str, *rest: str) -> Layout:
    lines = (
        "epoch af0_s af1_s_s af2_s_s2",
        f"{second_line_start} crs_m mean_motion_offset_rad_s mean_anomaly_rad",
        "cuc_rad eccentricity cus_rad root_axis",
        f"{fourth_line_start} cic_rad node_rad cis_rad",
        "inclination_rad crc_m perigee_rad node_rate_rad_s",
        *rest,
    )
    return tuple(tuple(line.split()) for line in lines)


_LNAV = _layout(
    "issue", "toe",
    "inclination_rate_rad_s - week -",
    "accuracy health TGD clock_issue",
    "transmitted fit",
)  # fmt: skip
_GALILEO = _layout(
    "issue", "toe",
    "inclination_rate_rad_s source week -",
    "accuracy health BGD_E5a BGD_E5b",
    "transmitted",
)  # fmt: skip
_D1 = _layout(
    "issue", "toe",
    "inclination_rate_rad_s - week -",
    "accuracy health TGD1 TGD2",
    "transmitted clock_issue",
)  # fmt: skip
_CNV1 = _layout(
    "semi_major_axis_rate_m_s", "toe",
    "inclination_rate_rad_s mean_motion_rate_rad_s2 - -",
    "- - - -",
    "ISC_B1Cd - TGD_B1Cp TGD_B2ap",
    "- health - clock_issue",
    "transmitted - - issue",
)  # fmt: skip
_CNV2 = _layout(
    "semi_major_axis_rate_m_s", "-",
    "inclination_rate_rad_s mean_motion_rate_rad_s2 - -",
    "accuracy_index health TGD -",
    "ISC_L1CA - - -",
    "ISC_L1CD ISC_L1CP",
    "transmitted",
)  # fmt: skip

LAYOUTS = {
    ("G", "LNAV"): _LNAV,
    ("J", "LNAV"): _LNAV,
    ("G", "CNV2"): _CNV2,
    ("J", "CNV2"): _CNV2,
    ("E", "INAV"): _GALILEO,
    ("E", "FNAV"): _GALILEO,
    ("C", "D1"): _D1,
    ("C", "CNV1"): _CNV1,
}
# The only kind of record that each system has before RINEX 4.
LEGACY_MESSAGES = {"G": "LNAV", "J": "LNAV", "E": "INAV", "C": "D1"}

"""The warning for an offset between codes and carriers that no tuner's rounding explains."""

import math

from gnssrx.acquisition.calibration import is_beyond_rounding
from gnssrx.capture.baseband import Baseband
from gnssrx.errors import Notice
from gnssrx.estimation.gaussian import Gaussian
from gnssrx.models.knowledge import ANY_TUNER, REACH_SIGMAS
from gnssrx.receiver.trials import stored_if_hz


def offset_notices(baseband: Baseband, tuner: Gaussian[float]) -> list[Notice]:
    """A wrong IF moves the carriers and a wrong rate the codes, and the samples cannot tell which it was."""
    if not is_beyond_rounding(tuner):
        return []
    info, sign = baseband.history.source.info, -1 if baseband.inverted else 1
    tuning_hz = info.carrier_hz - sign * stored_if_hz(info)
    if_khz = round((stored_if_hz(info) + sign * tuner.mean) / 1e3)
    rate_hz = round(info.sample_rate_hz / (1 - tuner.mean / tuning_hz))
    # The tuner's own rounding is in the offset too. Each reading's rounding adds half a unit.
    doubt_hz = 2 * ANY_TUNER.sigma + REACH_SIGMAS * tuner.sigma
    if_doubt_khz, rate_doubt_hz = (math.ceil(doubt_hz * k + 0.5) for k in (1e-3, rate_hz / tuning_hz))
    message = (
        f"The carriers are {tuner.mean / 1e3:+.1f} kHz from where the codes' rates put them, which was "
        f"allowed for. Either the IF is {if_khz} ± {if_doubt_khz} kHz, or the sample rate is {rate_hz} ± "
        f"{rate_doubt_hz} Hz. See which the recorder used, and pass --if {1000 * if_khz} or "
        f"--rate {rate_hz}."
    )
    return [Notice("rate", message)]

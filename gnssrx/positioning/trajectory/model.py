"""The linear model of one window of epochs, and what a window takes over from the one before it."""

from typing import NamedTuple

import numpy as np

from gnssrx.arrays import Bools, Floats, Ints
from gnssrx.estimation.large_kalman import Dynamics, Filter, Hindsight
from gnssrx.positioning.doubt import Anchor
from gnssrx.positioning.epoch import POSITION, WORST_SIGMA_M
from gnssrx.positioning.measurements import Block
from gnssrx.positioning.trajectory import errors, slow_states
from gnssrx.positioning.trajectory.errors import ARC, MULTIPATH, ORBIT, Key
from gnssrx.positioning.trajectory.linearisation import GROSS_ERROR_M, Linearised
from gnssrx.positioning.trajectory.states import CARRIER_CLOCK, PLACE, RATE, RECEIVER, StateLayout
from gnssrx.signals import Channel

_SAME_MODEL_M = 0.001  # a modelled range that differs by less bends no track
_REMEMBERED_S = 300.0  # an unheard satellite's errors are kept this long, which outlasts most obstacles


class Checkpoint(NamedTuple):
    """What the forward filter knows after some epoch."""

    heard_s: dict[Key, float]  # the slow states in order, each with the capture time of its last measurement
    mean: Floats
    covariance: Floats
    prior: Floats  # the states' variances before anything was measured
    jumps_m: float  # the sum of the clock's jumps
    modelled_m: dict[
        Channel, Floats
    ]  # the satellite's clock and the ionosphere, as the messages then had them
    is_sound: bool = True  # if not, the next window starts afresh
    anchor: Anchor | None = None


class Noises(NamedTuple):
    """What the weights and the tuning of the motion decide. The first five are shaped (epochs, channels)."""

    code_weight: Floats
    carrier_weight: Floats
    rate_weight: Floats
    lasting_m2: Floats  # what the satellite's lasting error has beyond its budget
    slip_m2: Floats  # by how much the arc's constant may have jumped since the previous epoch
    rate_prior: Floats  # the information on each epoch's four rates, about zero
    receiver: tuple[Floats, Floats, Floats]  # the transitions, process noises and shifts of antenna and clock


class WindowModel:
    """`measured` marks the rows that this window uses: with a checkpoint, none of the first epoch's."""

    def __init__(self, block: Block, linear: Linearised, measured: Bools, start: Checkpoint | None) -> None:
        self._block, self._measured, self.linear = block, measured, linear
        self._capture_s = block.ranges.capture_s[block.epochs]
        self._carried = self._still_valid(start) if start else {}
        self.layout = StateLayout([*errors.keys_of(linear.errors), *self._carried])

    def states_of(self, kind: str) -> Ints:
        """Each channel's state, for a kind of error that every channel has one of."""
        return slow_states.columns(self.layout, errors.of_kinds(self.linear.errors, kind)[0])[1]

    def filter(
        self, noises: Noises, duration_s: Floats, receiver: Floats, start: Checkpoint | None
    ) -> Filter:
        """The forward pass. `receiver` is the first guess of its states, for want of a checkpoint."""
        (here, there), carried = self._shared_states(start), np.full(self.layout.size, np.nan)
        carried[here] = start.prior[there] if start else np.nan
        widened = [
            error._replace(variance=error.variance + noises.lasting_m2) if error.kind == MULTIPATH else error
            for error in self.linear.errors
        ]
        decay = slow_states.decay(self.layout, widened, self._block.present, duration_s, carried)
        self.prior, (kept, shift, added) = decay.prior, self._with_arcs(decay, noises.slip_m2)
        shift[1:, RECEIVER] = noises.receiver[2]
        mean, covariance = shift[0].copy(), np.diag(decay.prior[0] + added[0])
        mean[RECEIVER], self.first_variances = receiver, np.isnan(carried) * np.diag(covariance)
        if start:
            mean[here], covariance[np.ix_(here, here)] = (
                start.mean[there],
                start.covariance[np.ix_(there, there)],
            )
        transition, process_noise = map(
            _block_diagonal, noises.receiver[:2], errors.ionosphere_dynamics(duration_s)
        )
        dynamics = Dynamics(transition, process_noise, kept[1:], shift[1:], added[1:])
        return Filter(dynamics, *self._measurements(noises), mean, covariance)

    def checkpoint(self, forward: Filter, epoch: int, jumps_m: float) -> Checkpoint:
        block, now_s = self._block, float(self._capture_s[epoch])
        heard_s = {key: self._carried.get(key, now_s) for key in self.layout.index}
        heard = np.flatnonzero(self._measured[: epoch + 1].any(axis=0))
        heard_s |= dict.fromkeys(errors.keys_of(self.linear.errors, heard), now_s)
        present = np.flatnonzero(block.present[epoch])
        modelled_m = {block.channels[column]: self.linear.modelled_m[epoch, column] for column in present}
        mean, covariance, prior = (
            one[epoch].copy() for one in (forward.means, forward.covariances, self.prior)
        )
        return Checkpoint(heard_s, mean, covariance, prior, jumps_m, modelled_m)

    def handed_back(self, start: Checkpoint, values: Floats) -> Floats:
        """Rows for this window's states, as rows for the checkpoint's. Those not taken over are zero."""
        (here, there), rows = self._shared_states(start), np.zeros((len(start.mean), *values.shape[1:]))
        rows[there] = values[here]
        return rows

    def hindsight_on(self, start: Checkpoint, seen: Hindsight) -> Hindsight:
        curvature = self.handed_back(start, self.handed_back(start, seen.curvature).T)
        return Hindsight(self.handed_back(start, seen.score), curvature)

    def _still_valid(self, start: Checkpoint) -> dict[Key, float]:
        """The states that were measured lately, and against the same orbits and ionosphere as now."""
        block, own = self._block, set(errors.keys_of(self.linear.errors))
        stale: set[object] = set()
        for column in np.flatnonzero(block.present[0]):
            channel, now_m = block.channels[column], self.linear.modelled_m[0, column]
            new_orbit, new_ionosphere = np.abs(now_m - start.modelled_m.get(channel, now_m)) > _SAME_MODEL_M
            stale |= {(ORBIT, channel.satellite), (ARC, channel)} if new_orbit else set()
            stale |= {*errors.OF_THE_IONOSPHERE, ARC} if new_ionosphere else set()
        return {
            key: heard_s
            for key, heard_s in start.heard_s.items()
            if not stale & {key, key[0]}
            and (key in own or (key[0] != ARC and heard_s > self._capture_s[0] - _REMEMBERED_S))
        }

    def _shared_states(self, start: Checkpoint | None) -> tuple[Ints, Ints]:
        """Where the states that are taken over are in this window, and where in the checkpoint."""
        if not (start and start.is_sound):
            return np.empty(0, np.int64), np.empty(0, np.int64)
        return self.layout.find(self._carried), StateLayout(start.heard_s).find(self._carried)

    def _with_arcs(self, decay: slow_states.Decay, slip_m2: Floats) -> tuple[Floats, Floats, Floats]:
        """What is kept, shifted and added of each slow state, with slips and changes of ephemeris.

        A new arc's constant starts from the code. The orbit's error takes up the step of a new ephemeris, so
        that code and carrier both run on.
        """
        block, (kept, added, _), shift = self._block, decay, np.zeros_like(decay.kept)
        arc, orbit, goes_on = self.states_of(ARC), self.states_of(ORBIT), slip_m2 < GROSS_ERROR_M**2
        step_m, signals = goes_on * block.measured.orbit_step_m, block.satellite_sum(1.0 * goes_on)
        shift[:, orbit] = -kept[:, orbit] * block.satellite_sum(step_m) / np.maximum(signals, 1)
        shift[:, arc] = np.where(
            goes_on, -step_m - shift[:, orbit], self.linear.carrier_m - self.linear.code_m
        )
        kept[:, arc], added[:, arc] = goes_on, np.where(goes_on, slip_m2, WORST_SIGMA_M**2)
        return kept, shift, added

    def _measurements(self, noises: Noises) -> tuple[Floats, Floats]:
        """The observation matrices and the values, each divided by its sigma: codes, carriers and Dopplers.

        An epoch's Dopplers see only four states, and are reduced to four equivalent measurements.
        """
        linear, size = self.linear, self.layout.size
        codes, carriers = slow_states.designs(self.layout, linear.errors, self._measured.shape)
        codes[..., PLACE], carriers[..., POSITION] = linear.design, linear.design[..., POSITION]
        carriers[..., CARRIER_CLOCK] = 1.0

        weighted, rates = (linear.design * noises.rate_weight[..., None]).mT, np.zeros((len(codes), 4, size))
        strengths, axes = np.linalg.eigh(weighted @ linear.design + noises.rate_prior)
        strengths *= strengths > 1e-10 * strengths[:, -1:]
        rates[..., RATE], scores = axes.mT, (axes.mT @ weighted @ linear.rate_m_s[..., None])[..., 0]
        rate_m_s = scores / np.where(strengths > 0, strengths, np.inf)
        scale = np.sqrt(np.hstack((noises.code_weight, noises.carrier_weight, strengths)))
        observation = np.hstack((codes, carriers, rates))
        observation *= scale[..., None]
        return observation, scale * np.hstack((linear.raw_m, linear.carrier_m, rate_m_s))


def _block_diagonal(first: Floats, second: Floats) -> Floats:
    split, size = first.shape[1], first.shape[1] + second.shape[1]
    both = np.zeros((len(first), size, size))
    both[:, :split, :split], both[:, split:, split:] = first, second
    return both

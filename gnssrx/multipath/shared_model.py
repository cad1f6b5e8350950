"""The filter and the level of scatter that all satellites share, learnt in turn with their rays."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

from gnssrx.multipath.front_end import update_front_end
from gnssrx.multipath.pulse import FrontEnd
from gnssrx.multipath.rays import MOST_RAYS, RayFit, RayFitter
from gnssrx.multipath.scatter import STRONGEST_SCATTER, Scatter, satellite_scatter, sky_scatter
from gnssrx.multipath.snapshots import Snapshots

# Gauss-Newton steps on the filter: from no phase at all, and then in each later phase. More cost time.
_ROUGH_STEPS, _LATER_STEPS = 3, 2


@dataclass(frozen=True, slots=True, eq=False)
class SharedModel:
    front_end: FrontEnd
    drift_sigma_m_s: float  # of code against carrier, from the ionosphere and the tuner
    scatter: Scatter = field(default_factory=Scatter)  # of a typical satellite

    @classmethod
    def rough(cls, stretches: Sequence[Snapshots], drift_sigma_m_s: float) -> Self:
        """From one ray each, and no scatter: until the pulse is roughly right, its misfit looks like scatter.

        A satellite with an echo fits badly, and so counts for little.
        """
        model = cls(FrontEnd.for_taps(stretches[0].model), drift_sigma_m_s)
        for _ in range(_ROUGH_STEPS):
            fits = [model.fit(snapshots.mean_only(), most_rays=1) for snapshots in stretches]
            model = replace(model, front_end=update_front_end(model.front_end, fits))
        return model

    def improved(self, stretches: Sequence[Snapshots]) -> Self:
        """First with one ray each, so that echoes count as scatter; then with as many rays as each needs.

        The rays are chosen against the strongest scatter. Weak ones would absorb what is to be measured.
        """
        model, means = self, [snapshots.mean_only() for snapshots in stretches]
        for used, most_rays in [(means, 1)] * _LATER_STEPS + [(stretches, MOST_RAYS)] * _LATER_STEPS:
            fits = [model.fit(snapshots, most_rays, STRONGEST_SCATTER) for snapshots in used]
            model = replace(model, front_end=update_front_end(model.front_end, fits))
            model = replace(model, scatter=sky_scatter([model._refit(fit, Scatter()) for fit in fits]))
        return model

    def fit(
        self, snapshots: Snapshots, most_rays: int = MOST_RAYS, background: Scatter | None = None
    ) -> RayFit:
        """Chooses rays against a background, by default the sky's scatter, and fits them with their own."""
        background = background or replace(
            self.scatter, power=min(self.scatter.power, STRONGEST_SCATTER.power)
        )
        pulse = snapshots.model.pulse(self.front_end)
        direct_m = -pulse.peak()[0]
        chosen = RayFitter(snapshots, pulse, background, direct_m, self.drift_sigma_m_s).fit(
            direct_m, most_rays
        )
        if not background.power:
            return chosen
        # Scatter is measured on a fit that allowed for none. A fit that allowed for much lets the delays
        # stray, and their error would look like more scatter.
        bare = self._refit(chosen, Scatter())
        return self._refit(chosen, satellite_scatter(bare, self.scatter)) if self.scatter.power else bare

    def _refit(self, fit: RayFit, scatter: Scatter) -> RayFit:
        snapshots = fit.fitter.snapshots
        pulse = snapshots.model.pulse(self.front_end)
        fitter = RayFitter(snapshots, pulse, scatter, fit.delays_m[0], self.drift_sigma_m_s)
        return fitter.refine(fit.delays_m, fit.drift_m_s)

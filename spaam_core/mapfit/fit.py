"""The fit of one feed to the map, and the rules by which it is believed. It knows no tracker."""

from typing import NamedTuple

import numpy as np

from spaam_core.data.arrays import Floats, Records
from spaam_core.data.places import Complexes, as_pairs, rms
from spaam_core.mapfit.correction import Correction
from spaam_core.mapfit.matching import SAMPLE, match
from spaam_core.mapfit.search import APART_M, likely_corrections
from spaam_core.mapfit.solving import freshness, solve
from spaam_core.roads.network import RoadNetwork

# One sample is kept for each heading in a square of this side, so that a busy road does not outvote the rest.
# That holds for each span of this length, since drift shows best in one place at two times.
_SQUARE_M, _SPAN_S = 50.0, 15.0
_MAX_AGE_S = 45.0
# At most so many are kept. A field needs more of them than a similarity does.
_SAMPLES, _SAMPLES_IN_HILLS = 1200, 3000
# The field spans this far from the newest samples, which bounds its lattice.
_MAX_REACH_M = 25e3
# Shares of the samples that lie on roads. Under the first the map is wrong, or the fit is; chance gives about
# a third in a dense town. Over the second there is no better fit to search for.
_POOR_SHARE, _GOOD_SHARE = 0.5, 0.8
# A feed that reaches this share as it comes is taken to be on the map, if there are enough samples.
_PLAIN_SHARE = 0.6
# A search must reach this share, since it picks the best of many fits and bends each to the samples.
# Where this share is reached, the map is fully trusted.
_FOUND_SHARE = 0.7
# This many of the newest samples, or more, say whether the fit holds. Fewer would fit any map somewhere.
_ENOUGH_SAMPLES = 30
# A place takes on the whole scene's share as if from this many samples.
_PRIOR_SAMPLES = 2.0
# A fit from afar starts with this blur, and then with each of the others, in metres.
_BLURS_M = 8.0, 6.0, 4.5, 3.0, 2.0, 1.0
# It allows for a field of this size.
_FIRST_FIELD_M = 6.0
_CANDIDATES = 4
# The best fit must leave this many times fewer samples off the roads than any rival, beyond chance.
_MARGIN, _SIGMAS_OF_CHANCE = 1.5, 3.0
# Searches that fail come ever more seldom: after as long again as they have taken, within these bounds.
_WAIT_S = 2.0, 60.0
# A correction across the roads of under this, and up to as much again if it is uncertain, may be noise.
_NOISE_M = 1.5
# A map's own error explains a correction of this size across the roads, which is 10 m in all. Once a feed is
# moved, it stays so until the correction is half of that.
_MAP_ERROR_M = 7.0
# A map's error stands still. If the field turns at this speed, half as large a correction is the feed's.
_TURNING_MPS = 0.07
# A correction must also be this many times its uncertainty, which one straight road never allows.
_SIGMAS_TO_MOVE = 1.5
# A smaller field is the map's own error, or the lanes that traffic prefers, and is not published.
_HILLS_M = 3.0
# A fit that was lost is still published for this long, while a new one is sought.
_HOLD_S = 30.0


class Fit(NamedTuple):
    """All that is known of a feed's registration at one time. `refit` gives the next."""

    samples: Records = np.empty(0, SAMPLE)
    correction: Correction = Correction()
    trust: Floats = np.zeros(9)  # at each node of the correction's lattice; all 0 while the fit is unsure
    share: float = 0.0  # of the newest samples that lie on roads
    uncertainty_m: float = 0.0
    across_m: float = 0.0  # the correction across the roads, which is the part that they measure
    field_m: float = 0.0  # the size of its field; both are root mean squares over the samples
    moves: int = 0  # what is published: 0 nothing, 1 the similarity, 2 the field too
    searching_since: float = np.inf
    next_search: float = -np.inf

    @property
    def sure(self) -> bool:
        """Whether the map is used at all."""
        return bool(self.trust.any())

    @property
    def hilly(self) -> bool:
        """Whether the field is more than the fit's noise and the map's own error."""
        return self.field_m > _HILLS_M / (2 if self.moves == 2 else 1)

    def shift_at(self, places: Complexes, times: Floats | float) -> Complexes:
        """The shift for the road terms, which is 0 while the correction may be the fit's own noise."""
        if self.across_m < _NOISE_M + min(self.uncertainty_m, _NOISE_M):
            return np.zeros(len(places), complex)
        return self.correction.at(places, times)

    def trust_at(self, places: Complexes) -> Floats:
        """How far the map is believed at each place, from 0 to 1."""
        return self.correction.lattice.interpolate(self.trust, places)

    def published_at(self, places: Complexes, times: Floats | float) -> Complexes:
        """How far published points are to be moved."""
        part = self.correction.at if self.moves == 2 else self.correction.similarity_at
        return part(places, times) * (self.moves > 0)

    def summary(self) -> dict[str, float]:
        """The figures for people. The correction is among them only if it is in use."""
        places, correction = self.samples["place"], self.correction
        figures = {"map_trust": self.trust_at(places).mean(), "map_share": self.share}
        if self.sure or self.moves:
            shift, spin = correction.similarity[:2]
            stretch = 1.0 + spin / correction.radius_m
            figures |= {
                "map_east_m": shift.real,
                "map_north_m": shift.imag,
                "map_rotation_deg": np.angle(stretch, deg=True),
                "map_scale": abs(stretch),
                "map_field_m": self.field_m,
                "map_uncertainty_m": self.uncertainty_m,
            }
        return {name: round(float(value), 5) for name, value in figures.items()}


def refit(fit: Fit, network: RoadNetwork, new: Records) -> Fit:
    """The fit after these samples, which are later than its own. There must be at least one."""
    now = float(new["time"].max())
    most = _SAMPLES if fit.share >= _GOOD_SHARE and not fit.hilly else _SAMPLES_IN_HILLS
    samples = _thinned(np.concatenate([fit.samples, new]), most)
    fresh = samples["time"] >= new["time"].min()
    matches = match(network, samples, fit.correction)
    samples["on_road"][fresh] = matches.on_road[fresh]
    share = float(samples["on_road"][: max(fresh.sum(), _ENOUGH_SAMPLES)].mean())
    fit, enough = fit._replace(samples=samples, share=share), len(samples) >= _ENOUGH_SAMPLES
    if fit.sure and share < _POOR_SHARE:  # The navigation may have jumped, which outdates the other samples.
        fit = fit._replace(samples=samples[fresh], trust=0 * fit.trust, next_search=now)
    elif fit.sure or (share >= (_PLAIN_SHARE if enough else _GOOD_SHARE) and not fit.moves):
        fit = _believed(fit, *solve(samples, matches, fit.correction, held=fit.moves > 0))
    if not fit.sure and now - fit.correction.time > _HOLD_S:
        fit = fit._replace(correction=Correction(), trust=np.zeros(9), moves=0)
    # Only a search can tell that no other fit is as good, so points do not begin to move without one.
    if share >= _GOOD_SHARE and fit.sure and (fit.moves or not _moves(fit)):
        fit = fit._replace(searching_since=np.inf)
    elif now >= fit.next_search and len(fit.samples) >= _ENOUGH_SAMPLES:
        since = min(fit.searching_since, now)
        wait_s = float(np.clip(now - since, *_WAIT_S))
        return _searched(fit._replace(searching_since=since, next_search=now + wait_s), network)
    return fit._replace(moves=_moves(fit)) if fit.sure and fit.moves else fit


def _thinned(samples: Records, most: int) -> Records:
    """The newest sample of each square, heading and span of time, or an even share of them. Newest first."""
    samples = samples[np.argsort(-samples["time"], kind="stable")]
    samples = samples[samples["time"] >= samples["time"][0] - _MAX_AGE_S]
    newest = samples["place"][samples["time"] == samples["time"][0]]
    samples = samples[np.abs(samples["place"] - np.sort(newest)[len(newest) // 2]) < _MAX_REACH_M]
    column, row = np.floor(as_pairs(samples["place"]).T.astype(float) / _SQUARE_M)
    quarter = np.floor(np.angle(samples["heading"]) / (np.pi / 2) + 0.5) % 4
    span = samples["time"] // _SPAN_S % 8
    kept = np.sort(np.unique(((column * 2.0**20 + row) * 4 + quarter) * 8 + span, return_index=True)[1])
    return samples[kept[np.linspace(0, len(kept) - 1, min(len(kept), most)).astype(np.int64)]]


def _believed(fit: Fit, correction: Correction, uncertainty_m: float) -> Fit:
    """The fit with this correction, trusted in each place as far as the samples there lie on roads."""
    places = fit.samples["place"]
    nodes, weights = correction.lattice.stencil(places)
    on_road, count = (
        np.bincount(nodes.ravel(), (weights * each).ravel(), len(correction.field))
        for each in (fit.samples["on_road"][:, None], 1.0)
    )
    share = (on_road + _PRIOR_SAMPLES * fit.share) / (count + _PRIOR_SAMPLES)
    trust = np.clip((share - _POOR_SHARE) / (_FOUND_SHARE - _POOR_SHARE), 0.0, 1.0)
    field = correction.field_at(places, correction.time)
    whole = field + correction.similarity_at(places, correction.time)
    fit = fit._replace(across_m=rms((whole * fit.samples["heading"].conj()).imag), field_m=rms(field))
    return fit._replace(correction=correction, trust=trust, uncertainty_m=uncertainty_m)


def _moves(fit: Fit) -> int:
    """How much of the correction is clearly the feed's error, and not the map's."""
    places, correction = fit.samples["place"], fit.correction
    turns = fit.hilly and fit.field_m * abs(correction.turn_rate) > _TURNING_MPS
    least_m = (_MAP_ERROR_M / 2 if turns or fit.moves == 2 else _MAP_ERROR_M) / (2 if fit.moves else 1)
    known = fit.moves or rms(correction.at(places, correction.time)) > _SIGMAS_TO_MOVE * fit.uncertainty_m
    return 1 + fit.hilly if fit.across_m > least_m and known else 0


def _searched(fit: Fit, network: RoadNetwork) -> Fit:
    """The fit after a search. It stays as it was if the best correction is poor, or another is as good."""
    samples = fit.samples
    starts = likely_corrections(network, samples, _CANDIDATES)
    if all(match(network, samples, start, _BLURS_M[0]).on_road.mean() < _POOR_SHARE for start in starts):
        return fit
    found: list[_Candidate] = []
    for start in [fit.correction] * fit.sure + [*starts, Correction()]:
        if candidate := _refined(network, samples, start, found):
            found.append(candidate)
        if len(found) == 2 and max(each.share for each in found) < _POOR_SHARE:
            return fit
    best, *rivals = sorted(found, key=lambda each: -each.share)
    count = freshness(samples).sum()
    missed = count * (1.0 - best.share)
    to_beat = _MARGIN * missed + _SIGMAS_OF_CHANCE * np.sqrt(missed + 1.0)
    if best.share < _FOUND_SHARE or any(count * (1.0 - each.share) < to_beat for each in rivals):
        return fit
    samples = samples.copy()
    samples["on_road"] = best.on_road
    fit = _believed(fit._replace(samples=samples, share=best.share), best.correction, best.uncertainty_m)
    return fit._replace(moves=_moves(fit))


class _Candidate(NamedTuple):
    correction: Correction
    uncertainty_m: float
    shifts: Complexes  # of the samples
    on_road: Floats
    share: float


def _refined(
    network: RoadNetwork, samples: Records, correction: Correction, found: list[_Candidate]
) -> _Candidate | None:
    """The fit that a rough correction leads to, or None if that is among those found."""
    for blur_m in _BLURS_M:
        matches = match(network, samples, correction, blur_m)
        correction, uncertainty_m = solve(samples, matches, correction, _FIRST_FIELD_M)
        shifts = correction.at(samples["place"], samples["time"])
        if any(np.median(np.abs(shifts - other.shifts)) < APART_M / 2 for other in found):
            return None
    on_road = match(network, samples, correction).on_road
    share = float(np.average(on_road, weights=freshness(samples)))
    return _Candidate(correction, uncertainty_m, shifts, on_road, share)

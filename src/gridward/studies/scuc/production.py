"""The output and reserve of thermal units, given columns for their commitment.

With u, v and w as in `switching`, the output above the minimum p, and the reserve r:

    p_t + r_t ≤ span · u_t − (span − starting) · v_t − (span − stopping) · w_{t+1}
    p_t + r_t − p_{t−1} ≤ ramp_up · u_t − (ramp_up − starting) · v_t
    p_{t−1} − p_t ≤ ramp_down · u_{t−1} − (ramp_down − stopping) · w_t

where span = Pmax − Pmin, and starting and stopping are the most that p may be in the first and the
last step of a run. They stand for (1j) and (1k) of the paper that `model` names. Every limit is
multiplied by the binaries that govern it, so that a fraction of a unit has that fraction of its
range and of its ramps. The families are those that Knueven, Ostrowski and Watson compare in "On
Mixed Integer Programming Formulations for the Unit Commitment Problem".
"""

import numpy as np

from gridward.arrays import Floats, Ints
from gridward.grid.commitment import Offers, Scenario, ThermalUnits
from gridward.studies.scuc.builder import ABSENT, ProgramBuilder, Term, earlier
from gridward.studies.scuc.switching import CommitmentColumns


def add_production(
    builder: ProgramBuilder,
    units: ThermalUnits,
    scenario: Scenario,
    commitment: CommitmentColumns,
    aggregated: Ints,
) -> tuple[Ints, Ints]:
    """Add the columns of output above the minimum (G, T) and of reserve (R, G, T), and return them.
    The `aggregated` units get none.
    """
    offers, reserves = scenario.offers, scenario.reserves
    limits = _OutputLimits(units, offers, commitment)
    span = limits.span
    has_range = span > 0
    has_range[aggregated] = False
    curved = ((offers.widths > 0).sum(axis=0) > 1) & has_range
    slope = np.take_along_axis(offers.slopes, offers.widths.argmax(axis=0)[None], axis=0)[0]
    above = builder.columns(has_range, 0, span, np.where(curved, 0, slope))
    wanted = reserves.eligible[:, :, None] & (reserves.amount > 0)[:, None]
    reserve = builder.columns(wanted & has_range, 0, span)

    limits.add_ceilings(builder, above, reserve, reserves.within_stop_limit)
    limits.add_ramps(builder, above, reserve)
    limits.add_total_ramps(builder, above, reserve)
    if curved.any():
        used = curved & (offers.widths > 0)
        segments = builder.columns(used, 0, offers.widths, offers.slopes)
        builder.rows(curved, [(1, segments), (-1, above)], 0, 0)
        limits.add_segment_ceilings(builder, segments)
    return above, reserve


class _OutputLimits:
    """Adds the rows above. All its arrays are in MW above the minimum, by unit and step."""

    def __init__(self, units: ThermalUnits, offers: Offers, commitment: CommitmentColumns) -> None:
        self._units, self._offers = units, offers
        self._on, self._start, self._stop = commitment.on, commitment.start, commitment.stop
        self._stops_next = earlier(commitment.stop, -1)
        self._brief = (units.min_up == 1)[:, None]  # it may stop right after its first step
        self.span = span = offers.widths.sum(axis=0)
        widest = np.maximum(span.max(axis=1), offers.initial_mw)[:, None]
        # Where the minimum changes, p itself is free to move: `add_total_ramps` limits the output.
        up = np.where(offers.p_min_changes, np.inf, offers.ramp_up[:, None])
        down = np.where(offers.p_min_changes, np.inf, offers.ramp_down[:, None])
        self._up = np.minimum(up, widest + offers.p_min[:, :1])
        self._down = np.minimum(down, widest)
        self._stop_limit = np.clip(offers.stop_limit[:, None] - offers.p_min, 0, span)
        self._starting = np.clip(
            offers.start_limit[:, None] - offers.p_min, 0, np.minimum(span, self._up)
        )
        self._stopping = np.minimum(self._stop_limit, np.roll(self._down, -1, axis=1))

    def add_ceilings(
        self, builder: ProgramBuilder, above: Ints, reserve: Ints, at_stop: bool
    ) -> None:
        """Limit output and reserve by the range, less what a start or a stop takes of it."""
        span, units = self.span, self._units
        has_reserve = (reserve != ABSENT).any(axis=0)
        # Reserve is never held to the ramp down, and in some formats not to the stop limit.
        last = np.where(has_reserve, self._stop_limit if at_stop else span, self._stopping)
        terms = self._ceiling(span, span - self._starting, span - last, starts_first=True)
        for lag in range(1, min(int(units.min_up.max(initial=0)) - 1, span.shape[1])):
            reach = np.roll(self._starting, lag, axis=1) + lag * self._up.max(axis=1)[:, None]
            short = np.maximum(span - reach, 0) * (lag < units.min_up - 1)[:, None]
            terms.append((short, earlier(self._start, lag)))
        builder.rows(above != ABSENT, [(1, above), (1, reserve), *terms])

        stops = (above != ABSENT) & (self._stops_next != ABSENT)
        terms = self._ceiling(span, span - self._starting, span - last, starts_first=False)
        both = stops & self._brief & (last < span) & (self._starting < span)
        builder.rows(both, [(1, above), (1, reserve), *terms])
        terms = self._ceiling(span, span - self._starting, span - self._stopping, False)
        builder.rows(stops & (self._stopping < last), [(1, above), *terms])

    def add_segment_ceilings(self, builder: ProgramBuilder, segments: Ints) -> None:
        """The same for each segment of a cost curve."""
        widths = self._offers.widths
        tops = widths.cumsum(axis=0)
        at_start, at_stop = (np.clip(tops - x, 0, widths) for x in (self._starting, self._stopping))
        terms = self._ceiling(widths, at_start, at_stop, starts_first=True)
        builder.rows(segments != ABSENT, [(1, segments), *terms])

    def _ceiling(
        self, width: Floats, at_start: Floats, at_stop: Floats, starts_first: bool
    ) -> list[Term]:
        """Minus the `width` of a unit that is on, less what it loses at a start and at a stop.

        Where both can fall in one step only the greater loss applies, so one is counted in part.
        """
        if starts_first:
            at_start = at_start * (self._start != ABSENT)
            at_stop = np.where(self._brief, np.maximum(at_stop - at_start, 0), at_stop)
        else:
            at_start = np.where(self._brief, np.maximum(at_start - at_stop, 0), at_start)
        return [(-width, self._on), (at_start, self._start), (at_stop, self._stops_next)]

    def add_ramps(self, builder: ProgramBuilder, above: Ints, reserve: Ints) -> None:
        """Limit the change of output from step to step, and from the initial output."""
        up, down, span = self._up, self._down, self.span
        later = (np.arange(span.shape[1]) > 0) & (above != ABSENT).any(axis=1)[:, None]
        rise = [(1, above), (1, reserve), (-1, earlier(above)), (-up, self._on)]
        builder.rows(later & (up < span), [*rise, (up - self._starting, self._start)])
        fall = [(1, earlier(above)), (-1, above), (-down, earlier(self._on))]
        before = np.roll(span, 1, axis=1)
        at_stop = down - np.roll(self._stopping, 1, axis=1)
        builder.rows(later & (down < before), [*fall, (at_stop, self._stop)])

        was_on = self._units.initial_steps > 0
        initial = self._offers.initial_mw - self._offers.p_min[:, 0]
        most, least = initial + up[:, 0], initial - down[:, 0]
        first = [(1, above[:, 0]), (1, reserve[..., 0]), (-most, self._on[:, 0])]
        builder.rows(was_on & (most < span[:, 0]), first)
        builder.rows(was_on & (least > 0), [(1, above[:, 0])], least, np.inf)

    def add_total_ramps(self, builder: ProgramBuilder, above: Ints, reserve: Ints) -> None:
        """Limit the change of the whole output, in the steps where the minimum changes.

        A start or a stop frees its row by Pmax; the ceilings hold it to its own limit.
        """
        offers, on, was_on = self._offers, self._on, earlier(self._on)
        now: list[Term] = [(1.0, above), (offers.p_min, on)]
        before: list[Term] = [(1.0, earlier(above)), (np.roll(offers.p_min, 1, axis=1), was_on)]
        up, down = offers.ramp_up[:, None], offers.ramp_down[:, None]
        rise = [
            *now,
            (1.0, reserve),
            *_negated(before),
            (-up, was_on),
            (-offers.p_max, self._start),
        ]
        builder.rows(offers.p_min_changes & np.isfinite(up), rise)
        last_max = np.roll(offers.p_max, 1, axis=1)
        fall = [*before, *_negated(now), (-down, on), (-last_max, self._stop)]
        builder.rows(offers.p_min_changes & np.isfinite(down), fall)


def _negated(terms: list[Term]) -> list[Term]:
    return [(np.negative(coefficients), columns) for coefficients, columns in terms]

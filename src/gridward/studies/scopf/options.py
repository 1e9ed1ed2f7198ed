"""The constants of the search, each with its reason. None depends on a machine's speed."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SearchOptions:
    """Settings of the search loop and its recourse models. Users do not set them."""

    # A search that takes more rounds than this is going in circles.
    most_rounds: int = 1000

    # The loop has converged when so many rounds together gain less than this share of the cost of
    # security. Cuts are inexact, so a single round that gains nothing says little.
    stall_rounds: int = 6
    stall_share: float = 0.005

    # Between passes over all contingencies, trials are judged on the working set. A pass is due
    # once they have taken as much work, counted in power flows: so many for each contingency of
    # the working set, which is linearised too.
    flows_per_contingency: int = 3
    # The first working set is a sample of this size. At the plain optimum of a large grid most
    # outages violate one of a few limits, which a sample finds for a fraction of the work.
    sample: int = 400
    # At most so many contingencies join the working set in a round, or this share of them all.
    intake: int = 200
    intake_share: float = 0.025
    # No round begins unless so many passes still fit into the time limit, and a master problem
    # gives up in time for this many: the gains of a point that is not screened are lost.
    passes_in_hand: float = 2.0
    passes_spared: float = 1.5

    # The trust region's first radius, and the one at which it has collapsed.
    first_radius: float = 0.5
    least_radius: float = 1e-4
    # A trial that is no better still corrects the cuts, so the region shrinks only after two.
    failures: int = 2
    # The proximal weight, as a share of the last predicted gain. After a rejected trial it is high,
    # so that the corrected step stays near that trial. It is divided by `easing` after each step
    # that gains about as much as predicted.
    proximal_weight: float = 0.03
    correcting_weight: float = 1.0
    least_weight: float = 1e-3
    easing: float = 3.0
    # If the solver regularises the Hessian in more steps than this, the problem is not convex
    # enough, and the weight is not lowered further.
    shifted_steps: int = 50

    # A cut that has not bound in so many solves goes; the newest of its limit, after more.
    idle_solves: int = 2
    idle_solves_newest: int = 6
    # A limit has kinks where generators reach their own, so a few cuts are kept for each.
    cuts_per_limit: int = 4

    # The operator's rules. A limit must hold to the tolerance, which takes more exact cuts than a
    # penalty does, and a margin: this much, per unit, and this share of the cut's last error.
    least_margin: float = 2e-5
    margin_share: float = 0.1
    # Dense cuts fill the factors of every solve, so each has between so many terms, and all of them
    # together about so many.
    terms_per_cut: tuple[int, int] = (12, 48)
    terms: int = 12_000
    # A unit that only just saturates after an outage will follow its base output for most of a
    # step. It is taken to, if it saturates by less than this share of the trust radius.
    secant_share: float = 0.1
    # A pass is also due when only this share of the violation that the last one found is left.
    cured_share: float = 0.03
    # The radius of the steps that remove the last violations. They end after so many that do not
    # halve them, and may hand back to the search for a lower cost so many times.
    finishing_radius: float = 0.02
    poor_steps: int = 8
    reopenings: int = 2

    # A limit is waived only if its cut and its power flow agree on the violation to this share.
    agreement: float = 0.3
    # A limit of an outage that is insecure anyway gives way to one of a secure outage if its
    # multiplier is above this share of the violation price.
    rival_share: float = 0.05
    # Violations of at least half the worst are waived together. Each such step takes a solve, so
    # the share halves again with each so many buses times insecure outages.
    waiving_work: float = 5000.0
    # So many insecure outages, mildest first, are tried again at an optimum, until so many such
    # tries have secured none, or the search has taken so many rounds times buses.
    retried_outages: int = 24
    failed_retries: int = 3
    retrying_work: float = 6e5

    # This share of a time limit is kept for the remedies.
    remedies_share: float = 0.05

    # The competition's rules. `auto` leaves the surrogates after this share of a time limit, and
    # skips them from so many buses times contingencies on, where each of their passes takes
    # minutes.
    surrogate_share: float = 1 / 3
    surrogate_size: float = 3e8
    # It ends with explicit blocks where Σ buses·(shared variables)² over them is at most this. It
    # may spend more on them where they take the place of the other stages.
    block_work: float = 2e9
    first_block_work: float = 4e9

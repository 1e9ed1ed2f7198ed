"""The choices that decide how `mpopf` solves a horizon. None of them changes the problem."""

from dataclasses import dataclass


@dataclass(frozen=True)
class MpopfOptions:
    """How the periods are grouped, started and shared out, and which limits are modelled first."""

    # Factor each period anew for every step, instead of storing its factors.
    low_memory: bool = False
    # Periods are modelled in blocks of about so many buses, so that each call of a kernel has
    # enough to do, but with at most so many linking rows, since the border of a block is dense.
    buses_per_block: int = 800
    links_per_block: int = 256
    # A thread with fewer buses than this, over all its periods, saves less than it waits.
    buses_per_thread: int = 3_000
    # From so many buses in all, sample periods give a warm start and the first working set. A
    # smaller horizon is quicker from a cold start, with every limit in its model.
    sample_from_buses: int = 1_500
    # A sample whose solve needed more regularised steps than this is far from convex.
    most_regularised_steps: int = 3
    # A rating enters the first working set if the samples load it beyond this share.
    first_loading: float = 0.7
    # So many ramp limits cost less to model than a further solve does. The cost of more is cubic.
    most_ramps: int = 300

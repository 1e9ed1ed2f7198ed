"""Generator outputs as variables, with their costs."""

from typing import Literal

import numpy as np

from gridward.ac.model.costs import add_costs
from gridward.arrays import Floats, Ints
from gridward.grid.network import Network
from gridward.grid.state import State
from gridward.nlp.model import Model

# Where balances are hard they may leave an output no room, as on an island with no load. The
# method needs an interior, so it gets this much beyond each limit, and is clipped afterwards.
LEEWAY = 1e-10


def add_outputs(
    model: Model, network: Network, name: Literal["p", "q"], start: Floats, leeway: float
) -> Ints:
    """Add the real or the reactive outputs, with `leeway` beyond each limit, and their costs."""
    units = network.generators
    curves = units.p_cost if name == "p" else units.q_cost
    lower, upper = output_bounds(network, name)
    extra = leeway * (lower < upper)
    output = model.variables(name, np.arange(len(units)), lower - extra, upper + extra, start)
    if curves is not None:
        add_costs(model, name, curves, output, lower, upper, start)
    return output


def output_bounds(network: Network, name: Literal["p", "q"]) -> tuple[Floats, Floats]:
    """The limits, or where there are none, bounds too far away to matter.

    An output is condensed by dividing by the curvature of its barrier, so it must have one.
    """
    units, lines = network.generators, network.dc_lines
    lower, upper = (units.p_min, units.p_max) if name == "p" else (units.q_min, units.q_max)
    is_free = np.isinf(lower) & np.isinf(upper)
    if not is_free.any():
        return lower, upper
    reach = np.full(len(units), far_output(network))
    if name == "p":
        # A DC line's losses are an equation, which is condensed best between bounds of one size.
        sent = np.maximum(np.abs(lower), np.abs(upper))[lines.from_end]
        received = sent * (1 + np.abs(lines.relative_loss)) + np.abs(lines.fixed_loss)
        reach[lines.to_end] = np.minimum(2 * received + 1, reach[lines.to_end])
    return np.where(is_free, -reach, lower), np.where(is_free, reach, upper)


def runs_away(network: Network, state: State) -> bool:
    """Whether an output with no limits has gone to the bounds that stand in for them."""
    units = network.generators
    for output, lower, upper in (
        (state.p, units.p_min, units.p_max),
        (state.q, units.q_min, units.q_max),
    ):
        free = output[np.isinf(lower) & np.isinf(upper)]
        if len(free) and np.abs(free).max() > 0.999 * far_output(network):
            return True
    return False


def far_output(network: Network) -> float:
    """More power than the network has any use for."""
    buses, units = network.buses, network.generators
    sizes = np.abs(np.concatenate([buses.load_p, buses.load_q, units.p_min, units.p_max]))
    return 100.0 + 2.0 * float(sizes[np.isfinite(sizes)].sum())

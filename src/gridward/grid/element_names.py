"""What messages and tables call an element of a network."""

from typing import Literal

from gridward.grid.network import Network, branch_name

# A `limit` is one of `Network.linear_limits`. The `state` stands for no element in particular.
ElementType = Literal["bus", "branch", "generator", "limit", "state"]


def generator_name(network: Network, g: int) -> str:
    """As in `unit 2 at bus 14`, or `DC line 1 at bus 3` for the end of a DC line."""
    generators = network.generators
    what = f"unit {generators.id[g]}" if network.is_unit[g] else f"DC line {generators.row[g]}"
    return f"{what} at bus {network.buses.number[generators.bus[g]]}"


def element_name(network: Network, element_type: ElementType, i: int) -> str:
    """The name of the element at position `i`, in the user's bus numbers and ids."""
    number, branches = network.buses.number, network.branches
    if element_type == "bus":
        transformer = network.three_windings.get(number[i])
        return f"the star point of {transformer}" if transformer else f"bus {number[i]}"
    if element_type == "branch":
        from_number, to_number = number[branches.from_bus[i]], number[branches.to_bus[i]]
        return branch_name(from_number, to_number, branches.circuit[i], network.three_windings)
    if element_type == "generator":
        return generator_name(network, i)
    return network.linear_limits[i].name if element_type == "limit" else "the state"

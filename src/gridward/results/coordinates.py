"""Where the buses are, for a map that is drawn without the case."""

import numpy as np

from gridward.grid.network import Network
from gridward.results.table import Table

COORDINATES = "bus_coordinates"


def coordinate_tables(network: Network) -> dict[str, Table]:
    """The table of the buses' coordinates, by its name; none if the case places no bus."""
    places = network.buses.coordinates
    if places is None or not (known := np.isfinite(places).all(axis=1)).any():
        return {}
    longitude, latitude = places[known].T
    columns = {"bus": network.buses.number[known], "longitude": longitude, "latitude": latitude}
    return {COORDINATES: Table(("bus",), columns)}

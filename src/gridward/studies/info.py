"""The `info` command: what was read from a case, what is assumed of it, and what was left out."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from gridward.grid.network import Network
from gridward.grid.wording import counted
from gridward.report.presented import PresentedResult
from gridward.report.summary.base import Summary
from gridward.report.summary.phrases import Section
from gridward.results.build import unserved_mw


@dataclass(frozen=True, eq=False, kw_only=True)
class InfoResult(PresentedResult):
    """The `info` command: what was read from a case. Counts and loads are of what is in service."""

    study: ClassVar[str] = "info"

    buses: int
    generators: int
    branches: int
    load_mw: float
    load_mvar: float
    capacity_mw: float
    base_mva: float
    transformers: int
    dc_lines: int
    areas: int
    islands: int
    contingencies: int | None  # in the case's own list
    has_costs: bool
    is_go: bool
    idle_buses: int
    idle_generators: int
    idle_branches: int
    unserved_mw: float

    def _summary(self) -> Summary[Any]:
        return InfoSummary(self)


class InfoSummary(Summary[InfoResult]):
    """What `info` prints of a network."""

    title = "Case"

    def own_sections(self) -> Iterator[Section]:
        yield "", _contents(self.result)


def describe_case(network: Network) -> InfoResult:
    """The counts and totals of what is in service."""
    mva, buses, idle = network.base_mva, network.buses, network.idle
    return InfoResult(
        case=network.name,
        warnings=network.warnings,
        assumptions=network.assumptions,
        buses=int((~network.is_star).sum()),
        generators=int(network.is_unit.sum()),
        branches=len(network.branches),
        load_mw=mva * float(buses.load().real.sum()),
        load_mvar=mva * float(buses.load().imag.sum()),
        capacity_mw=mva * float(network.generators.p_max[network.is_unit].sum()),
        base_mva=float(mva),
        transformers=int(network.branches.is_transformer.sum()),
        dc_lines=len(network.dc_lines),
        areas=len(np.unique(buses.area)),
        islands=len(np.unique(buses.island)),
        contingencies=None if network.contingencies is None else len(network.contingencies),
        has_costs=network.generators.p_cost is not None,
        is_go=network.is_go,
        idle_buses=len(idle.buses),
        idle_generators=len(idle.generators),
        idle_branches=len(idle.branches),
        unserved_mw=unserved_mw(network),
    )


def _contents(info: InfoResult) -> list[tuple[str, str]]:
    idle = zip(
        (info.idle_buses, info.idle_generators, info.idle_branches),
        ("bus", "generator", "branch"),
        strict=True,
    )
    left_out = ", ".join(counted(count, noun) for count, noun in idle if count)
    lines = [
        (
            "Buses",
            f"{info.buses:,} in {counted(info.areas, 'area')}, {counted(info.islands, 'island')}",
        ),
        ("Generators", f"{info.generators:,} with {info.capacity_mw:,.1f} MW in all"),
        ("Branches", f"{info.branches:,}, with {counted(info.transformers, 'transformer')}"),
        ("DC lines", f"{info.dc_lines:,}" if info.dc_lines else ""),
        ("Load", f"{info.load_mw:,.1f} MW, {info.load_mvar:,.1f} Mvar"),
        ("Unserved", f"{info.unserved_mw:,.1f} MW more" if info.unserved_mw else ""),
        ("Base", f"{info.base_mva:g} MVA"),
        ("Costs", "given" if info.has_costs else "none, so opf and scopf minimise redispatch"),
        ("Contingencies", "no list" if info.contingencies is None else f"{info.contingencies:,}"),
        ("Scoring", "by the rules of GO Challenge 1" if info.is_go else ""),
        ("Left out", f"{left_out} (out of service or cut off)" if left_out else ""),
    ]
    return [(label, text) for label, text in lines if text]

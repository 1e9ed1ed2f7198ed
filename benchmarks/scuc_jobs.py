"""For the scuc suite: instances with line limits, and a replay on simulated workers."""

import json
import sys
from pathlib import Path

import numpy as np

import gridward
from benchmarks.harness import Record
from benchmarks.smip import replay
from gridward.ac.distribution_factors import DistributionFactors
from gridward.formats.commitment.loading import load_instance
from gridward.grid.commitment import Choices
from gridward.studies.scuc.model import ScenarioModels
from gridward.studies.scuc.two_stage import two_stage
from gridward.twostage.problem import MipAnswer, relative_gap

FOUR = ("L321", "L326", "L352", "L353")
DUAL_GAP = 1e-4  # the first trial point already closes 1 %


def write_limited(source: Path, target: Path) -> Path:
    """Limits the ten lines whose flow rises most after an outage, at the unlimited optimum.

    Their normal limit is their peak flow there. Their emergency limit lies three quarters of the
    way from that to their peak after an outage.
    """
    if not target.exists():
        instance = load_instance([source], Choices())
        flows = gridward.scuc(source, workers=1).branches["p_from_mw"].to_numpy()
        flows, lost = flows.reshape(-1, instance.steps), instance.outaged_lines
        lodf = DistributionFactors(instance.network).lodf(lost)[0]
        peak = np.abs(flows).max(axis=1)
        after = np.abs(flows[:, None] + lodf[:, :, None] * flows[lost]).max(axis=(1, 2))
        content = json.loads(source.read_text())
        for at in np.argsort(peak - after)[:10]:
            content["Transmission lines"][instance.line_names[at]] |= {
                "Normal flow limit (MW)": round(peak[at]),
                "Emergency flow limit (MW)": round(0.25 * peak[at] + 0.75 * after[at]),
            }
        target.parent.mkdir(parents=True, exist_ok=True)
        target.write_text(json.dumps(content))
    return target


def replayed(folder: Path, day: str, method: str, cpu_limit: float) -> Record:
    """Dual decomposition of the 15 scenarios, on the simulated clock of 15 workers."""
    instance = load_instance([folder], Choices(day, (1, 2, 3), FOUR))
    problem = two_stage(
        ScenarioModels(instance),
        [(s, k) for s in range(3) for k in instance.outaged_lines.tolist()],
    )
    start = MipAnswer(active=tuple(problem.weightless))
    record = replay(problem, method == "dual-sync", 15, DUAL_GAP, start, cpu_limit)
    gap = relative_gap(record["objective"], record["bound"])
    figures = {"statistics": {"imbalance_mean": record["imbalance"]}, "solve_s": record["seconds"]}
    return record | figures | {"gap": gap}


if __name__ == "__main__":
    print(json.dumps(replayed(Path(sys.argv[1]), sys.argv[2], sys.argv[3], float(sys.argv[4]))))

"""The `n1` command: contingency analysis, by an AC power flow after each outage."""

from typing import Any


def run_n1(*given: Any, rules: Any, response: Any, **more: Any) -> Any:  # TEMPORARY
    from gridward.options import SecurityOptions
    from gridward.studies.n1 import study

    options = SecurityOptions(rules=rules.name, response=response)
    return study.run_n1(*given, options=options, **more)

"""The former name of the time budget."""

from gridward.runtime.budget import TimeBudget

Stop = TimeBudget  # TEMPORARY

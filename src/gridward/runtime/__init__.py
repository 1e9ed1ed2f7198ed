"""What every study needs in order to run, each in one place.

`run.Run` is what a study is handed: its workers, its time budget and where to report progress.
`budget.TimeBudget` says when work must stop, and catches Ctrl-C. `incumbent.Incumbent` keeps the
best point so far. `checkpoint.Checkpoint` keeps that point on disk, for the same problem only.
"""

"""What every study needs in order to run: workers, a deadline, progress and batches of tasks."""

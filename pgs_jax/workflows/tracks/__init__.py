"""The parts of `pgs track`: the job, its outcome, and the checks of its tracks."""

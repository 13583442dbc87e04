"""Fig. 3: the simulation and the four theories, for degrees uniform in 50…149."""

from experiments.paper.common import Outcome, Setup, name_of, papers_run


def run(setup: Setup) -> Outcome:
    result = papers_run(setup, None)
    return result.plot(name_of(None), squared=True), result.columns()

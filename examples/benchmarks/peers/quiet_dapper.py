"""Switches DAPPER's diagnostics and progress bars off, and keeps each analysis' mean."""

import dapper.stats
import dapper.tools.progressbar


def record_means(stage):
    """The list that a run fills. DAPPER's filters name no ``stage``, and its smoothers "a"."""
    means = []

    class MeansOnly:
        def __init__(self, *_, **__):
            self.stat_register, self.iters = [], {}
            means.clear()

        def assess(self, k, ko=None, faus=None, E=None):
            if ko is not None and faus == stage:
                means.append(E.mean(0))

        def __getattr__(self, _):
            return lambda *_, **__: None

    dapper.stats.Stats = MeansOnly
    dapper.tools.progressbar.disable_progbar = True
    dapper.tools.progressbar.disable_user_interaction = True
    return means

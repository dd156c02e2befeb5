import math
import sys

import pytest

from torch_cmawm import Float, Search


def trainer(steps, sign=1):
    def objective(trial):
        for epoch in range(1, 21):
            steps.append(epoch)
            trial.report(sign * (math.dist(trial.params, (0.3, 0.8)) + 1 / epoch), epoch)
            if trial.should_prune():
                return

    return objective


@pytest.mark.parametrize(("mode", "sign"), [("min", 1), ("max", -1)])
def test_pruning_saves_most_epochs_and_still_finds_the_optimum(mode, sign):
    search, steps = Search([Float(0, 1)] * 2, mode=mode, pruner="auto", seed=0), []
    search.run(trainer(steps, sign), 40)
    pruned = [trial for trial in search.trials if trial.state == "pruned"]
    assert len(steps) < 0.65 * 20 * 40
    assert all(len(trial.curve) < 20 and trial.value == trial.curve[-1][1] for trial in pruned)
    assert search.best.state == "complete" and sign * search.best.value < 0.05 + 0.02


def test_without_a_pruner_nothing_stops():
    steps = []
    Search([Float(0, 1)] * 2, seed=0).run(trainer(steps), 15)
    assert len(steps) == 20 * 15


def test_a_curve_as_good_as_the_best_is_never_pruned_and_nan_is():
    search = Search([Float(0, 1)], pruner="auto", seed=0)

    def train(values):
        trial = search.ask()
        for step, value in enumerate(values):
            trial.report(value, step)
            if trial.should_prune():
                break
        search.tell(trial)
        return trial

    slow_starter = [9, 8, 7, 1, 0.5]
    for curve in [slow_starter, *[[3, 3, 3, 3, 3]] * 6]:
        train(curve)
    assert train([9, 8, 7, 1, 0.4]) is search.best
    diverged = train([math.nan] * 5)
    assert diverged.state == "failed" and len(diverged.curve) < 5


def test_a_pruned_search_resumes_as_an_unbroken_one():
    ends = []
    for name, totals in {"whole": [30], "parts": [12, 21, 30]}.items():
        for total in totals:
            search = Search([Float(0, 1)] * 2, pruner="auto", seed=0, directory=name)
            search.run(trainer([]), total)
        ends.append([(trial.params, trial.state, trial.curve) for trial in search.trials])
    assert ends[0] == ends[1]


def trained(search, curve):
    trial = search.ask()
    for step, value in enumerate(curve, 1):
        trial.report(value, step)
        if trial.should_prune():
            break
    search.tell(trial)
    return trial


def test_slow_starters_and_warm_ups_survive():
    def curve(floor, speed, warm_up=0):
        return [floor + math.exp(-speed * max(step - warm_up, 0)) for step in range(1, 51)]

    search = Search([Float(0, 1)], pruner="auto")
    trained(search, curve(0.3, 0.5))
    assert trained(search, curve(0.1, 0.2)) is search.best
    search = Search([Float(0, 1)], pruner="auto")
    trained(search, curve(0.3, 0.5, warm_up=10))
    assert trained(search, [1.4] * 10 + curve(0.1, 0.4, 10)[10:]) is search.best
    assert trained(search, curve(2, 0.5, warm_up=10)).state == "pruned"


def test_asking_whether_to_stop_reads_no_more_of_a_long_curve():
    def lines_run(steps):
        search, count = Search([Float(0, 1)], pruner="auto"), []
        trained(search, [1 / step for step in range(1, 2 * steps)])
        trial = search.ask()
        for step in range(1, steps):
            trial.report(1 / step + 1e-9, step)
        sys.settrace(trace := lambda *event: count.append(1) or trace)
        trial.should_prune()
        sys.settrace(None)
        return len(count)

    assert 10 < lines_run(10_000) < 1.5 * lines_run(100)

import math
import pickle
from importlib.util import find_spec

import numpy as np
import optuna
import pytest

from torch_cmawm.optuna import MarginSampler

optuna.logging.set_verbosity(optuna.logging.ERROR)
CASES = []
if find_spec("optuna.testing.pytest_samplers"):  # which the oldest Optuna that we support lacks
    from optuna.testing import pytest_samplers as cases

    CASES = [
        cases.BasicSamplerTestCase,
        cases.RelativeSamplerTestCase,
        cases.MultiObjectiveSamplerTestCase,
    ]


class TestOptunasOwnCases(*CASES):
    @pytest.fixture
    def sampler(self):
        return MarginSampler


def new_study(seed=0, **options):
    return optuna.create_study(sampler=MarginSampler(seed=seed), **options)


def bowl(trial):
    return (trial.suggest_float("x", -5, 5) - 1) ** 2 + (trial.suggest_int("k", -9, 9) - 4) ** 2


def network(trial):
    depth = trial.suggest_int("depth", 1, 3)
    widths = [trial.suggest_int(f"width{i}", 1, 2) for i in range(depth)]
    sgd = trial.suggest_categorical("optimizer", ["adam", "sgd"]) == "sgd"
    return abs(sum(widths) - 5) + (trial.suggest_int("momentum", 0, 2) if sgd else 0.5)


def distinct(study):
    return len({str(sorted(trial.params.items())) for trial in study.trials})


@pytest.mark.parametrize(("direction", "sign"), [("minimize", 1), ("maximize", -1)])
def test_finds_the_optimum_and_repeats_with_a_seed(direction, sign):
    first, second = (new_study(direction=direction) for _ in range(2))
    for study in (first, second):
        study.optimize(lambda trial: sign * bowl(trial), 40)
    assert abs(first.best_value) < 0.01
    assert [t.params for t in first.trials] == [t.params for t in second.trials]


def test_inactive_parameters_do_not_make_a_repeat_look_new():
    study = new_study()
    study.optimize(network, 40)  # of 56
    assert study.best_value == 0
    assert distinct(study) >= 38  # conditions are learnt from the first trials


def test_goes_on_when_the_space_is_used_up():
    study = new_study()
    study.optimize(lambda trial: trial.suggest_int("k", 0, 3), 7)
    assert sorted(t.params["k"] for t in study.trials[:4]) == [0, 1, 2, 3]
    assert len(study.trials) == 7


def test_learns_from_enqueued_trials():
    def needle(trial):
        x = np.array([trial.suggest_float(name, 0, 1) for name in "abcd"])
        return min(float(np.linalg.norm(x - 0.8)), 0.2)

    study = new_study()
    study.enqueue_trial(dict.fromkeys("abcd", 0.85))
    study.enqueue_trial({"a": 0.1})
    study.optimize(needle, 70)
    assert study.trials[1].params["a"] == 0.1
    assert study.best_value < 0.06


@pytest.mark.parametrize("how", ["raises", "nan", "pruned", "pruned without a report"])
def test_stays_away_from_trials_that_come_to_nothing(how):
    def objective(trial):
        value = bowl(trial)
        if trial.params["x"] > -1:
            trial.report(value, 1)
            return value
        if how == "pruned":
            trial.report(100 + value, 1)
        if how == "nan":
            return math.nan
        raise ValueError if how == "raises" else optuna.TrialPruned

    study = new_study()
    study.optimize(objective, 50, catch=ValueError)
    assert sum(trial.params["x"] <= -1 for trial in study.trials[20:]) <= 4
    assert study.best_value < 0.01


def test_threads_get_different_candidates():
    study = new_study()
    study.optimize(bowl, 60, n_jobs=4)
    assert distinct(study) >= 59
    assert study.best_value < 0.1


def test_under_hyperband_all_brackets_are_one_search():
    def objective(trial):
        value = bowl(trial)
        for step in range(9):
            trial.report(value + 1 / (step + 1), step)
            if trial.should_prune():
                raise optuna.TrialPruned
        return value

    study = new_study(pruner=optuna.pruners.HyperbandPruner(1, 9), study_name="brackets")
    study.optimize(objective, 50)
    assert distinct(study) == 50
    assert study.best_value < 0.1


def test_a_reloaded_study_carries_on(tmp_path):
    storage = f"sqlite:///{tmp_path / 'study.db'}"
    old = optuna.create_study(
        storage=storage, study_name="s", sampler=optuna.samplers.RandomSampler(0)
    )
    old.optimize(bowl, 15)
    old.ask()  # left running by a kill
    for _ in range(2):
        sampler = pickle.loads(pickle.dumps(MarginSampler(seed=0)))
        study = optuna.load_study(storage=storage, study_name="s", sampler=sampler)
        study.optimize(bowl, 12)
    assert distinct(study) == 40
    assert study.best_value < 0.05


def test_one_sampler_serves_two_studies():
    sampler = MarginSampler(seed=0)
    for target in (10, 90):
        study = optuna.create_study(sampler=sampler, study_name="same")
        study.optimize(lambda trial, k=target: (trial.suggest_int("k", 0, 99) - k) ** 2, 25)
        assert study.best_params == {"k": target}


def test_a_narrowed_range_is_searched_as_it_is_now():
    def within(low, high):
        return lambda trial: sum((trial.suggest_float(n, low, high) - 2.5) ** 2 for n in "abcd")

    study = new_study()
    study.optimize(within(-50, 50), 12)
    study.optimize(within(3, 4), 30)
    assert min(trial.value for trial in study.trials[12:]) < 1.02


def test_a_range_that_depends_on_another_parameter():
    def objective(trial):
        low = trial.suggest_float("low", 0, 5)
        return (low - 2) ** 2 + (trial.suggest_float("high", low, low + 5) - 6) ** 2

    (study := new_study()).optimize(objective, 60)
    assert study.best_value < 0.01


@pytest.mark.skipif(not hasattr(optuna.Trial, "set_constraint"), reason="needs Optuna 5")
def test_constraints_are_followed():
    def objective(trial):
        value = bowl(trial)
        trial.set_constraint("far enough", 3 - trial.params["x"])
        return value

    (study := new_study()).optimize(objective, 50)
    assert 4 <= study.best_value < 4.2


def test_several_directions():
    def objective(trial):
        x, y = trial.suggest_float("x", 0, 1), trial.suggest_float("y", 0, 1)
        return x, x - 4 * (y - 0.3) ** 2

    (study := new_study(directions=["minimize", "maximize"])).optimize(objective, 40)
    assert sum(abs(trial.params["y"] - 0.3) < 0.05 for trial in study.best_trials) >= 10


def test_constraints_from_a_function():
    sampler = MarginSampler(seed=0, constraints_func=lambda trial: [trial.params["x"] - 0.3])
    study = optuna.create_study(sampler=sampler, direction="maximize")
    study.optimize(lambda trial: trial.suggest_float("x", 0, 1), n_trials=25)
    assert 0.27 < study.best_value <= 0.3

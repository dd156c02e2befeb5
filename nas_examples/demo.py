"""`torch-cmawm demo`: searches the digits CNN, then tests the winner beside a fixed network."""

import json
from pathlib import Path
from typing import Any

import torch

from nas_examples import digits
from nas_examples.classifier import accuracy, count_parameters, loss
from torch_cmawm import Search
from torch_cmawm.lightning import LightningObjective


def train_once(objective: LightningObjective, params: dict[str, Any], seed: int) -> Any:
    """One network, trained just as a candidate is: a search over a space of constants."""
    search = Search(params, seed=seed)
    search.run(objective, progress=False)
    return objective.load_best(search)


def run(directory: Path, trials: int, workers: int, seed: int) -> None:
    data = digits.Data()
    # Loss ranks networks more finely than accuracy on 400 examples can.
    objective = LightningObjective(
        digits.build, data, monitor="val_loss", trainer={"max_epochs": digits.EPOCHS}
    )
    search = Search(digits.SPACE, seed=seed, directory=directory, feasible=digits.within_budget)
    print(
        f"Searching for a CNN of at most {digits.PARAMETER_BUDGET:,} parameters on scikit-learn's "
        f"digits: {trials} trials, kept in {directory}",
        flush=True,
    )
    search.run(objective, trials, workers=workers, progress=True)
    winner = objective.load_best(search)
    assert search.best is not None
    torch.save(winner.state_dict(), directory / "best.pt")

    print(f"\nBest: trial {search.best.number}, validation loss {search.best.value:.5f}")
    for name, value in search.best.params.items():
        print(f"  {name}: {json.dumps(value)}")
    print(f"\n{'':18}{'parameters':>10}{'val loss':>10}{'test loss':>11}{'test accuracy':>15}")
    fixed = train_once(objective, digits.FIXED, seed)
    for name, model in {"winner, reloaded": winner, "fixed network": fixed}.items():
        print(
            f"{name:18}{count_parameters(model):>10,}{loss(model, data.validation):>10.5f}"
            f"{loss(model, data.test):>11.5f}{accuracy(model, data.test):>15.2%}"
        )
    print(f"\nTrained weights: {directory / 'best.pt'}")

"""`torch-cmawm demo`: searches a CNN on MNIST-1D, then tests the winner beside a fixed network."""

import json
from contextlib import suppress
from pathlib import Path
from types import ModuleType
from typing import Any

import torch

from nas_examples import digits, mnist1d
from nas_examples.classifier import accuracy, count_parameters, loss
from torch_cmawm import Ordinal, Search, load
from torch_cmawm.cli import main
from torch_cmawm.lightning import LightningObjective

_RATES = [3e-3, 1e-2, 3e-2, 1e-1]  # from which the fixed network's is picked


def train_once(objective: LightningObjective, params: dict[str, Any], seed: int) -> Any:
    """The best network of a space that is small enough to try in full, such as one of constants."""
    search = Search(params, seed=seed)
    search.run(objective, progress=False)
    return objective.load_best(search)


def _example_for(directory: Path) -> tuple[ModuleType, str]:
    """A directory that holds a search on the digits goes on with those."""
    with suppress(OSError, ValueError, IndexError):
        if "optimizer" in load(directory).trials[0].params:
            return digits, "scikit-learn's digits"
    return mnist1d, "MNIST-1D"


def run(directory: Path, trials: int, workers: int, seed: int) -> None:
    example, name = _example_for(directory)
    data = example.Data()
    # Loss ranks networks more finely than accuracy on a small split can.
    objective = LightningObjective(
        example.build, data, monitor="val_loss", trainer={"max_epochs": example.EPOCHS}
    )
    search = Search(example.SPACE, seed=seed, directory=directory, feasible=example.within_budget)
    print(
        f"Searching for a CNN of at most {example.PARAMETER_BUDGET:,} parameters on {name}: "
        f"{trials} trials, kept in {directory}",
        flush=True,
    )
    search.run(objective, trials, workers=workers)
    winner = objective.load_best(search)
    assert search.best is not None
    torch.save(winner.state_dict(), directory / "best.pt")

    print(f"\nBest: trial {search.best.number}, validation loss {search.best.value:.5f}")
    for key, value in search.best.params.items():
        for index, item in enumerate(value) if key == "blocks" else [(None, value)]:
            print(f"  {key if index is None else f'block {index + 1}'}: {json.dumps(item)}")
    print(
        "\nTraining a standard CNN in the same way, at the best of four learning rates", flush=True
    )
    fixed = train_once(objective, {**example.FIXED, "lr": Ordinal(_RATES)}, seed)
    print(f"\n{'':18}{'parameters':>10}{'val loss':>10}{'test loss':>11}{'test accuracy':>15}")
    for label, model in {"winner, reloaded": winner, "fixed network": fixed}.items():
        print(
            f"{label:18}{count_parameters(model):>10,}{loss(model, data.validation):>10.5f}"
            f"{loss(model, data.test):>11.5f}{accuracy(model, data.test):>15.2%}"
        )
    print(f"\nTrained weights: {directory / 'best.pt'}\nThe report: ", end="", flush=True)
    main(["report", str(directory)])

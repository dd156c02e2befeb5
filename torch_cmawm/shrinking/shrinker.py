"""`Shrinker`: a trained model as a search space, an objective and a builder."""

from collections.abc import Callable, Iterable
from typing import Any

from torch import nn

from torch_cmawm import Trial
from torch_cmawm.measuring.isolation import evaluating
from torch_cmawm.shrinking.anatomy import Anatomy
from torch_cmawm.shrinking.batches import Batches
from torch_cmawm.shrinking.candidates import Candidates
from torch_cmawm.shrinking.limits import read_share, refuse_if_unreachable
from torch_cmawm.shrinking.planning import Budget, Planner
from torch_cmawm.shrinking.spaces import Choices


class Shrinker:
    """Finds what can be cut in a trained model, and builds any smaller version of it.

    Args:
        model: It is copied, and never changed.
        batches: A few unlabelled inputs, or a `DataLoader`. They are read once. A quarter is held
            out to measure `distance`.
        forward: `forward(model, batch)` returns the tensor that must be preserved. By default a
            dict is passed as keywords, and of a tuple or list the first item.

    Attributes:
        space: For each set of layers that must agree, how many channels, units or heads it keeps;
            and for each repeated block, whether it stays. The names are those of the modules.
        left_whole: For each set or block that cannot be cut, the reason.

    >>> import torch
    >>> model = nn.Sequential(nn.Linear(4, 16), nn.ReLU(), nn.Linear(16, 2))
    >>> shrinker = Shrinker(model, [torch.randn(64, 4)])
    >>> shrinker.uniform(0.5), shrinker.left_whole
    ({'0': 8}, {'2': 'it is an output of the model'})
    >>> shrinker.build({"0": 8})[2].in_features
    8
    """

    def __init__(
        self,
        model: nn.Module,
        batches: Iterable[Any],
        forward: Callable[[Any, Any], Any] | None = None,
    ) -> None:
        with evaluating():
            reader = Batches(batches)
            self._anatomy = Anatomy(model, reader.first, forward)
            self._candidates = Candidates(self._anatomy, reader)
        structure = self._anatomy.structure
        sizes = [each.sizes for each in structure.sets]
        self._choices = Choices(structure, sizes)
        self._planner = Planner(sizes, [each.losses for each in self._candidates.rankings])
        self.space = self._choices.space()
        self.left_whole = dict(structure.left_whole)

    def uniform(self, share: float) -> dict[str, Any]:
        """The candidate with about the same fraction of every set, within that share of the FLOPs.

        It drops blocks, from the last, only if the narrowest candidate is too large with them.
        """
        anatomy, planner = self._anatomy, self._planner
        budget = Budget({anatomy.flops: (share := read_share("share", share))})
        refuse_if_unreachable("share", share, anatomy.flops(planner.smallest(0 * anatomy.full)))
        counts = anatomy.full.copy()
        for index in reversed(range(len(planner.sizes), len(counts))):
            counts[index] = budget.allows(planner.smallest(counts))
        return self._choices.params(planner.even(counts, budget))

    def build(self, params: Any) -> Any:
        """A new module of the model's own classes, cut to `params` and refitted. It is in the mode,
        training or eval, that the model was in."""
        counts = self._choices.counts(params)
        with evaluating():
            return self._candidates.build(counts)

    def objective(self, trial: Trial) -> dict[str, float] | float:
        """For `Search.run`. It measures `distance`, `parameters`, `flops` and, if the search names
        it, `latency_ms`. Where the search names no objectives, its value is `distance`."""
        model, goal = self.build(trial.params).eval(), trial.attempt.goal
        with evaluating():
            metrics = {"distance": self._candidates.calibration.distance(model)}
            metrics |= self._anatomy.measured(model)
            if "latency_ms" in goal.metrics:
                metrics["latency_ms"] = self._anatomy.latency_ms(model)
        if goal.names:
            return metrics
        trial.log(**metrics)
        return metrics["distance"]

"""The candidates of one model, ranked, cut and refitted on the user's batches."""

import math
import warnings
from functools import partial

from torch import nn

from torch_cmawm.measuring.copying import copied
from torch_cmawm.shrinking.anatomy import Anatomy
from torch_cmawm.shrinking.batch_norms import recalibrate
from torch_cmawm.shrinking.batches import Batches
from torch_cmawm.shrinking.calibration import Calibration
from torch_cmawm.shrinking.costs import Counts
from torch_cmawm.shrinking.cutting import Cut, Selection
from torch_cmawm.shrinking.passes import named_tensors
from torch_cmawm.shrinking.ranking import rank
from torch_cmawm.shrinking.refitting import Drafter, refit
from torch_cmawm.shrinking.tokens import Vocabulary


class Candidates:
    """Builds any candidate. Its methods must run within `evaluating()`."""

    def __init__(self, anatomy: Anatomy, batches: Batches) -> None:
        self.anatomy, structure = anatomy, anatomy.structure
        pieces = batches.pieces(anatomy.sample.axis, anatomy.flops.total, anatomy.activation_bytes)
        tensors = named_tensors(anatomy.original)
        vocabulary = Vocabulary.find(partial(anatomy.run, anatomy.original), batches.first)
        widths = [
            tensors[name].shape[layer.layout.input_axis] for name, layer in structure.layers.items()
        ]
        pieces = vocabulary.extended(pieces, max(widths, default=0))
        self.calibration = Calibration(anatomy.original, anatomy.run, structure, pieces)
        self._warn_of_unseen_sets()
        self.rankings = [rank(each, tensors, self.calibration) for each in structure.sets]
        self._drafter = Drafter(anatomy.template, structure.layers, self.calibration.moments)

    def _warn_of_unseen_sets(self) -> None:
        unseen = [
            each.name
            for each in self.anatomy.structure.sets
            if not any(layer.name in self.calibration.curvature for layer in each.readers)
        ]
        if unseen:
            warnings.warn(
                f"the units of {', '.join(unseen)} do not affect what forward returns, so they may "
                "be cut to almost nothing; to preserve another output, let forward return it too",
                stacklevel=1,
            )

    def selection(self, counts: Counts) -> Selection:
        triples = zip(self.anatomy.structure.sets, self.rankings, counts, strict=False)
        kept = {each: ranking.order[:count] for each, ranking, count in triples}
        return Selection(kept, self.anatomy.dropped(counts))

    def draft(self, counts: Counts, *, is_independent: bool = False) -> nn.Module:
        """In eval mode. Unless it is independent, it shares tensors and must not be changed."""
        small = self._drafter.draft(self.selection(counts), is_independent=is_independent)
        return small.model.eval()

    def build(self, counts: Counts, *, with_held_out: bool = False) -> nn.Module:
        """In the modes of the user's model, and with no trace of the passes that refitted it."""
        anatomy, selection = self.anatomy, self.selection(counts)
        small = self._drafter.draft(selection, is_independent=True)
        if (counts == anatomy.full).all():
            return small.model
        own = {id(each) for each in small.tensors.values()}
        runner = Cut(copied(small.model, lambda thing: id(thing) in own).eval(), small.tensors)
        batches = self.calibration.with_held_out() if with_held_out else self.calibration.fitting
        layers = anatomy.structure.layers
        refit(runner, selection, anatomy.original, layers, anatomy.run, self.calibration, batches)

        def run_batches() -> None:
            for kept in batches:
                if not kept.is_synthetic:
                    anatomy.run(runner.model, kept.batch)

        recalibrate(runner.model, run_batches)
        return small.model

    def measured_losses(self) -> list[list[float]]:
        """The rankings' losses, each set's scaled to the distance that halving it really causes.

        The rankings take the errors of rows to be independent, which underrates attention heads.
        """
        curves = []
        for index, each in enumerate(self.anatomy.structure.sets):
            counts, losses = self.anatomy.full.copy(), self.rankings[index].losses
            counts[index] = each.sizes[(len(each.sizes) - 1) // 2]
            expected, found = losses[counts[index]], self.calibration.distance(self.draft(counts))
            is_usable = expected > 0 and math.isfinite(found)
            curves.append([loss * found / expected for loss in losses] if is_usable else losses)
        return curves

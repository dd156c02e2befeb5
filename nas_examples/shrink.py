"""Shrinks a pretrained text encoder with no training, and compares it with the original.

    python -m nas_examples.shrink [--model NAME_OR_FOLDER] [--flops 0.5] [--save FILE]

`cosine` is the mean cosine to the original's embedding, on sentences that `shrink` never saw.
"""

import argparse
import statistics
import time
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from nas_examples import sentences
from nas_examples.extras import require
from torch_cmawm.shrinking import shrink

MODEL = "sentence-transformers/all-MiniLM-L6-v2"
_TIMED_PASSES = 30


def load(name: str) -> tuple[nn.Module, Any]:
    """The encoder, and a function that makes a batch of sentences."""
    transformers = require("transformers", extra="transformers")
    transformers.utils.logging.disable_progress_bar()
    tokenizer = transformers.AutoTokenizer.from_pretrained(name)
    model = transformers.AutoModel.from_pretrained(name).eval()
    return model, lambda text: dict(tokenizer(list(text), padding=True, return_tensors="pt"))


def embed(model: nn.Module, batch: dict[str, Tensor]) -> Tensor:
    """What must be preserved: the direction of the mean over a sentence's tokens."""
    tokens = model(**batch).last_hidden_state * batch["attention_mask"][..., None]
    return nn.functional.normalize(tokens.sum(1), dim=1)


@torch.no_grad()
def cosine(small: nn.Module, original: nn.Module, batch: dict[str, Tensor]) -> float:
    return float((embed(small, batch) * embed(original, batch)).sum(1).mean())


@torch.no_grad()
def milliseconds(models: Sequence[nn.Module], batch: dict[str, Tensor]) -> list[float]:
    """Medians. The models take turns, so that a busy moment slows them alike."""
    times: list[list[float]] = [[] for _ in models]
    for _ in range(_TIMED_PASSES):
        for model, own in zip(models, times, strict=True):
            began = time.perf_counter()
            model(**batch)
            own.append(1e3 * (time.perf_counter() - began))
    return [statistics.median(own) for own in times]


def main(argv: list[str] | None = None) -> nn.Module:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--model", default=MODEL, help="a name on the hub, or a folder")
    parser.add_argument("--flops", type=float, default=0.5, help="the share that may stay")
    parser.add_argument("--trials", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--save", help="a file for the small model's state_dict")
    given = parser.parse_args(argv)
    model, encode = load(given.model)
    batches = [encode(sentences.SEARCH)]
    small = shrink(
        model, batches, flops=given.flops, forward=embed, trials=given.trials, seed=given.seed
    )
    if given.save:
        torch.save(small.state_dict(), given.save)

    unseen, models = encode(sentences.CHECK), {"original": model, "shrunk": small}
    one = milliseconds([model, small], encode(sentences.CHECK[:1]))
    many = milliseconds([model, small], unseen)
    print(f"{'':9}{'parameters':>12}{'ms for 1':>10}{'ms for 32':>11}{'cosine':>8}")
    for (name, each), alone, together in zip(models.items(), one, many, strict=True):
        size = sum(weight.numel() for weight in each.parameters())
        print(
            f"{name:9}{size:>12,}{alone:>10.1f}{together:>11.1f}{cosine(each, model, unseen):>8.3f}"
        )
    return small


if __name__ == "__main__":
    main()

"""Compresses a pretrained text encoder: which layers to keep, and how many bits each part gets.

Nothing is trained, and the compression is simulated. Weights are rounded to the values that so
many bits could hold, but stay float32, so the model is no faster. `megabytes` is what packed
weights would take. `fidelity` is the mean cosine between a sentence's embedding before and after.

    python -m nas_examples.compress [--model NAME_OR_FOLDER] [--text FILE] [--check-text FILE]
"""

import argparse
import functools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from nas_examples import sentences
from nas_examples.extras import require
from torch_cmawm import Choice, Ordinal, Search, Trial

MODEL = "sentence-transformers/all-MiniLM-L6-v2"
BITS = [2, 3, 4, 5, 6, 8]
OBJECTIVES: dict[str, Any] = {"fidelity": "max", "megabytes": "min"}
GROUP = 64  # weights that share a 16-bit scale and a 16-bit offset
_UNROUNDED_BITS = 16  # of biases and norms, which are few


def rounded(weight: Tensor, bits: int) -> Tensor:
    """Each weight goes to the nearest of 2^bits even steps between its group's ends."""
    flat = weight.flatten()
    groups = torch.cat([flat, flat[-1:].expand(-len(flat) % GROUP)]).view(-1, GROUP)
    low, high = groups.amin(1, keepdim=True), groups.amax(1, keepdim=True)
    step = ((high - low) / (2**bits - 1)).clamp_(min=1e-12)
    return (
        (groups - low)
        .div_(step)
        .round_()
        .mul_(step)
        .add_(low)
        .flatten()[: len(flat)]
        .view_as(weight)
    )


class Encoder:
    """Any encoder that `transformers.AutoModel` loads, from the Hugging Face hub or a folder."""

    def __init__(self, name: str = MODEL) -> None:
        transformers = require("transformers", extra="transformers")
        transformers.utils.logging.disable_progress_bar()
        self._tokenizer = transformers.AutoTokenizer.from_pretrained(name)
        model = transformers.AutoModel.from_pretrained(name).float().eval().requires_grad_(False)
        self.model = model.get_encoder() if model.config.is_encoder_decoder else model
        stacks = [each for each in self.model.modules() if isinstance(each, nn.ModuleList)]
        self.layers = max(stacks, key=lambda each: sum(p.numel() for p in each.parameters()))
        self._parts: dict[Tensor, tuple[int | None, str]] = {}  # each weight's layer and part
        for name, weight in self.model.named_parameters():
            if not name.startswith("pooler."):  # which a mean over tokens never uses
                self._parts[weight] = None, "embeddings"
        for index, layer in enumerate(self.layers):
            for name, weight in layer.named_parameters():
                self._parts[weight] = (
                    index,
                    "attention" if "att" in name.lower() else "feed_forward",
                )
        self._originals = {weight: weight.clone() for weight in self._parts if weight.dim() > 1}
        self._bits: dict[Tensor, int | None] = {}
        self._references: dict[tuple[str, ...], Tensor] = {}
        self._dropped: list[bool] = [False] * len(self.layers)
        for index, layer in enumerate(self.layers):
            layer.register_forward_hook(functools.partial(self._skip, index), with_kwargs=True)

    def _skip(self, index: int, layer: nn.Module, inputs: Any, named: Any, output: Any) -> Any:
        """A dropped layer's output is its input, in whatever form the architecture returns it."""
        if not self._dropped[index]:
            return output
        given = [*inputs, *named.values()][0]
        return (given, *output[1:]) if isinstance(output, tuple) else given

    def space(self) -> dict[str, Any]:
        layer = Choice([{"attention": Ordinal(BITS), "feed_forward": Ordinal(BITS)}, None])
        return {"embeddings": Ordinal(BITS), "layers": [layer] * len(self.layers)}

    def uniform(self, bits: int) -> dict[str, Any]:
        layer = {"attention": bits, "feed_forward": bits}
        return {"embeddings": bits, "layers": [layer] * len(self.layers)}

    def _bits_of(self, weight: Tensor, params: dict[str, Any]) -> int | None:
        index, part = self._parts[weight]
        holder = params if index is None else params["layers"][index]
        return None if holder is None else int(holder[part])

    def apply(self, params: dict[str, Any] | None) -> None:
        """Makes `model` that candidate; `None` makes it the original again."""
        if params is not None and len(params["layers"]) != len(self.layers):
            raise ValueError(
                f"layers has {len(params['layers'])} items, the model {len(self.layers)}"
            )
        self._dropped = [
            params is not None and params["layers"][i] is None for i in range(len(self.layers))
        ]
        for weight, original in self._originals.items():
            bits = None if params is None else self._bits_of(weight, params)
            if bits != self._bits.get(weight):
                weight.copy_(original if bits is None else rounded(original, bits))
                self._bits[weight] = bits

    def megabytes(self, params: dict[str, Any]) -> float:
        total = 0
        for weight in self._parts:
            if (bits := self._bits_of(weight, params)) is not None:
                packed = bits * weight.numel() + 32 * math.ceil(weight.numel() / GROUP)
                total += packed if weight.dim() > 1 else _UNROUNDED_BITS * weight.numel()
        return total / 8e6

    def embed(self, text: Sequence[str]) -> Tensor:
        means = []
        for first in range(0, len(text), 32):
            options = {
                "padding": True,
                "truncation": True,
                "max_length": 128,
                "return_tensors": "pt",
            }
            tokens = self._tokenizer(list(text[first : first + 32]), **options)
            mask = tokens["attention_mask"][..., None]
            means.append((self.model(**tokens).last_hidden_state * mask).sum(1) / mask.sum(1))
        return torch.cat(means)

    def score(self, params: dict[str, Any], text: Sequence[str]) -> dict[str, float]:
        if tuple(text) not in self._references:
            self.apply(None)
            self._references[tuple(text)] = self.embed(text)
        self.apply(params)
        cosines = torch.cosine_similarity(self.embed(text), self._references[tuple(text)])
        return {"fidelity": float(cosines.mean()), "megabytes": self.megabytes(params)}


@functools.lru_cache(maxsize=1)
def load_encoder(name: str) -> Encoder:
    return Encoder(name)


def objective(trial: Trial) -> dict[str, float]:
    """For a config, whose space may name a `model`."""
    return load_encoder(trial.params.get("model", MODEL)).score(trial.params, sentences.SEARCH)


def _lines(file: str) -> list[str]:
    try:
        lines = [line for line in Path(file).read_text("utf-8-sig").splitlines() if line.strip()]
    except (OSError, UnicodeError) as error:
        raise argparse.ArgumentTypeError(f"cannot read {file} as UTF-8: {error}") from None
    if not lines or "\0" in lines[0]:
        raise argparse.ArgumentTypeError(f"{file} must be UTF-8, with a sentence on each line")
    return lines


def main(argv: list[str] | None = None) -> Search:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--model", default=MODEL, help="a name on the hub, or a folder")
    parser.add_argument("--text", type=_lines, default=sentences.SEARCH, help="a sentence a line")
    parser.add_argument(
        "--check-text", type=_lines, default=sentences.CHECK, help="never searched on"
    )
    parser.add_argument("--trials", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--directory", default="runs/compress")
    given = parser.parse_args(argv)
    encoder = load_encoder(given.model)
    # As constants of the space, they keep one directory from mixing the scores of two set-ups.
    space = {**encoder.space(), "model": given.model, "text": "\n".join(given.text)}
    start = [encoder.uniform(bits) for bits in (8, 4, 2)]
    search = Search(
        space, objectives=OBJECTIVES, start=start, seed=given.seed, directory=given.directory
    )
    search.run(lambda trial: encoder.score(trial.params, given.text), given.trials)

    print(
        f"{'':10}{'megabytes':>10}{'searched':>10}{'checked':>9}  bits: embeddings, then each layer"
    )
    rows = {f"trial {trial.number}": trial.params for trial in search.front}
    rows |= {f"all {bits} bits": encoder.uniform(bits) for bits in reversed(BITS)}
    for name, params in rows.items():
        seen, unseen = (encoder.score(params, text) for text in (given.text, given.check_text))
        layers = [
            "-" if each is None else f"{each['attention']}/{each['feed_forward']}"
            for each in params["layers"]
        ]
        figures = f"{seen['megabytes']:>10.2f}{seen['fidelity']:>10.4f}{unseen['fidelity']:>9.4f}"
        print(f"{name:10}{figures}  {params['embeddings']}", *layers)
    return search


if __name__ == "__main__":
    main()

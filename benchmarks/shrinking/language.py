"""A pretrained encoder and decoder on unseen text, and the cost of shrinking at two sizes.

Each `shrink` has a process of its own, so that the peak memory is its own. A quick run takes tiny
untrained models, in this process.
"""

import argparse
import math
import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from pydoc_data.topics import topics
from typing import Any

import numpy as np
import torch
import transformers
from torch import Tensor, nn

from benchmarks.results import run_jobs
from benchmarks.shrinking.ablation import without_refit
from benchmarks.tables import print_table
from nas_examples import sentences
from nas_examples import shrink as example
from torch_cmawm.measuring.flops import count_flops
from torch_cmawm.shrinking import Shrinker, shrink

DECODER = "distilbert/distilgpt2"
SEEDS = {"encoder": (100, 101), "decoder": ()}  # of the searches; the decoder is cut uniformly
CONTEXT = 64  # tokens
WIDTHS = (128, 448)  # of four-layer encoders, whose parameters differ tenfold
Batch = dict[str, Tensor]


def _untrained(kind: str, width: int, layers: int, vocabulary: int) -> nn.Module:
    torch.manual_seed(0)
    sizes = {"hidden_size": width, "num_hidden_layers": layers, "num_attention_heads": width // 32}
    sizes |= {"vocab_size": vocabulary, "intermediate_size": 4 * width}
    config = transformers.AutoConfig.for_model(kind, bos_token_id=0, eos_token_id=0, **sizes)
    auto = transformers.AutoModel if kind == "bert" else transformers.AutoModelForCausalLM
    return auto.from_config(config).eval()


def _random_tokens(rows: int, length: int, vocabulary: int) -> Batch:
    ids = torch.randint(vocabulary, (rows, length))
    return {"input_ids": ids, "attention_mask": torch.ones_like(ids)}


def _encoder(is_quick: bool) -> tuple[nn.Module, list[Batch], Batch]:
    if is_quick:
        return _untrained("bert", 32, 1, 20), [_random_tokens(8, 4, 20)], _random_tokens(2, 4, 20)
    model, encode = example.load(example.MODEL)
    return model, [encode(sentences.SEARCH)], encode(sentences.CHECK)


def _decoder(is_quick: bool) -> tuple[nn.Module, list[Batch], Batch]:
    """The text is Python's language reference, which comes with Python. The topics in the first
    half of the alphabet are for shrinking, and paragraphs found only in the others for the test."""
    if is_quick:
        return _untrained("gpt2", 32, 1, 20), [_random_tokens(8, 4, 20)], _random_tokens(2, 4, 20)
    tokenizer, seen, halves = transformers.AutoTokenizer.from_pretrained(DECODER), set(), ([], [])
    for number, name in enumerate(sorted(topics)):
        for paragraph in topics[name].split("\n\n"):
            text = " ".join(paragraph.split())
            if paragraph[:1].isalpha() and text not in seen:
                seen.add(text)
                if len(ids := tokenizer(text)["input_ids"]) >= CONTEXT:
                    halves[2 * number >= len(topics)].append(ids[:CONTEXT])
    given, unseen = (torch.tensor(half[:: len(half) // 64][:64]) for half in halves)
    model = transformers.AutoModelForCausalLM.from_pretrained(DECODER).eval()
    return model, [{"input_ids": each} for each in given.split(4)], {"input_ids": unseen}


def _root_probabilities(model: nn.Module, batch: Batch) -> Tensor:
    """Their squared distance is Hellinger's, which is close to the KL divergence."""
    return (model(**batch).logits.log_softmax(-1) / 2).exp()


@torch.no_grad()
def _perplexity(small: nn.Module, original: nn.Module, batch: Batch) -> float:
    losses = [float(small(ids, labels=ids).loss) for ids in batch["input_ids"].split(4)]
    return math.exp(np.mean(losses))


TASKS: dict[str, tuple[Any, ...]] = {  # the data, `forward`, the quality and the share of the FLOPs
    "encoder": (_encoder, example.embed, example.cosine, 0.5),
    "decoder": (_decoder, _root_probabilities, _perplexity, 0.8),
}


def _cost_of(work: Callable[[], Any]) -> tuple[Any, dict[str, float]]:
    began = time.process_time()
    result = work()
    # Unlike `ru_maxrss`, this peak is not inherited from the parent. It needs Linux.
    peak = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 2**20
    return result, {"seconds": time.process_time() - began, "gigabytes": peak}


def _compared(task: str, small: nn.Module, model: nn.Module, unseen: Batch) -> dict[str, float]:
    def first(count: int) -> Batch:
        return {name: each[:count] for name, each in unseen.items()}

    with torch.no_grad():
        flops = [count_flops(partial(each, **first(1))).total for each in (small, model)]
    found = {"quality": TASKS[task][2](small, model, unseen), "flops": flops[0] / flops[1]}
    for name, count in {"one": 1, "many": 32 if task == "encoder" else 2}.items():
        before, after = example.milliseconds([model, small], first(count))
        found[name] = before / after
    return found


def measure_search(task: str, seed: int, is_quick: bool) -> dict[str, float]:
    load, forward, _, share = TASKS[task]
    model, batches, unseen = load(is_quick)
    options = {"flops": share, "forward": forward, "seed": seed, "trials": 2 if is_quick else 100}
    small, cost = _cost_of(lambda: shrink(model, batches, **options))
    return _compared(task, small, model, unseen) | cost


def measure_uniform(task: str, is_quick: bool) -> dict[str, dict[str, float]]:
    load, forward, quality, share = TASKS[task]
    model, batches, unseen = load(is_quick)
    shrinker, setting_up = _cost_of(lambda: Shrinker(model, batches, forward))
    params = shrinker.uniform(share)
    small, cost = _cost_of(lambda: shrinker.build(params))
    cost["seconds"] += setting_up["seconds"]
    refitted = _compared(task, small, model, unseen)
    raw = quality(without_refit(shrinker, params), model, unseen)
    return {
        "The original": dict.fromkeys(refitted, 1) | {"quality": quality(model, model, unseen)},
        "`uniform`, no refit": refitted | {"quality": raw},
        "`uniform`": refitted | cost,
    }


def measure_growth(width: int, is_quick: bool) -> dict[str, float]:
    model = _untrained("bert", width, 1 if is_quick else 4, 1000)
    batches = [_random_tokens(8 if is_quick else 32, 16, 1000) for _ in range(1 if is_quick else 8)]
    before = _cost_of(lambda: None)[1]["gigabytes"]
    cost = _cost_of(
        lambda: shrink(model, batches, flops=0.5, seed=0, trials=1 if is_quick else 100)
    )
    return cost[1] | {"before": before, "parameters": sum(p.numel() for p in model.parameters())}


def _apart(measure: Callable[..., Any], *job: Any) -> Any:
    if job[-1]:
        return measure(*job)
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, torch.set_num_threads, (1,)) as process:
        return process.submit(measure, *job).result()


def _report(task: str, title: str, header: list[str], arguments: argparse.Namespace) -> None:
    is_quick, file = arguments.quick, arguments.results / f"shrinking-{task}.jsonl"
    jobs = [(task, seed, is_quick) for seed in SEEDS[task][: 1 if is_quick else None]]
    runs = list(run_jobs(file, jobs, partial(_apart, measure_search)).values())
    (found,) = run_jobs(file, [(task, is_quick)], partial(_apart, measure_uniform)).values()
    if runs:
        found["`shrink`"] = {key: float(np.mean([each[key] for each in runs])) for key in runs[0]}
    keys = ("flops", "quality", "one", "many", "seconds", "gigabytes")
    rows = [[name, *(own.get(key, "") for key in keys)] for name, own in found.items()]
    print_table(title, ["Model", "FLOPs", *header, "CPU seconds", "Peak GB"], rows)


def report_encoder(arguments: argparse.Namespace) -> None:
    header = ["Cosine", "Speed-up, 1 sentence", "32 sentences"]
    _report("encoder", "all-MiniLM-L6-v2 at half its FLOPs", header, arguments)


def report_decoder(arguments: argparse.Namespace) -> None:
    header = ["Perplexity", "Speed-up, 1 text", "2 texts"]
    _report("decoder", "DistilGPT2 at 0.8 of its FLOPs", header, arguments)


def report_growth(arguments: argparse.Namespace) -> None:
    jobs = [(width, arguments.quick) for width in ((32,) if arguments.quick else WIDTHS)]
    file = arguments.results / "shrinking-growth.jsonl"
    rows = [
        [f"{r['parameters']:,}", r["seconds"], r["gigabytes"], r["gigabytes"] - r["before"]]
        for r in run_jobs(file, jobs, partial(_apart, measure_growth)).values()
    ]
    header = ["Parameters", "CPU seconds", "Peak GB", "of which `shrink` added"]
    print_table("The cost of 100 trials, by the size of the model", header, rows)

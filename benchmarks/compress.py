"""The compression example's front on text that the search never saw, beside TPE's with the same
budget and starts, and beside uniform bit widths."""

from typing import Any

import moocore
import numpy as np
import torch

from benchmarks import pictures
from benchmarks.nas.peers import quiet_study
from benchmarks.results import command_line, run_jobs
from benchmarks.tables import print_table
from nas_examples import sentences
from nas_examples.compress import BITS, MODEL, OBJECTIVES, Encoder, load_encoder
from torch_cmawm import Search

STARTS = (8, 4, 2)
SIZES = (7, 9, 11, 13, 16)  # megabytes
PARTS = ("attention", "feed_forward")


def _ours(encoder: Encoder, seed: int, trials: int) -> list[Any]:
    start = [encoder.uniform(bits) for bits in STARTS]
    search = Search(encoder.space(), objectives=OBJECTIVES, start=start, seed=seed)
    search.run(lambda trial: encoder.score(trial.params, sentences.SEARCH), trials)
    return [trial.params for trial in search.front]


def _tpe(encoder: Encoder, seed: int, trials: int) -> list[Any]:
    def objective(trial: Any) -> Any:
        def bits(name: str) -> int:
            return BITS[trial.suggest_int(name, 0, len(BITS) - 1)]

        layers = [
            {part: bits(f"{part} {i}") for part in PARTS}
            if trial.suggest_categorical(f"keep {i}", [True, False])
            else None
            for i in range(len(encoder.layers))
        ]
        trial.set_user_attr(
            "params", params := {"embeddings": bits("embeddings"), "layers": layers}
        )
        return list(encoder.score(params, sentences.SEARCH).values())

    study, layers = (
        quiet_study("TPESampler", seed, directions=["maximize", "minimize"]),
        range(len(encoder.layers)),
    )
    for width in STARTS:
        names = ["embeddings", *(f"{part} {i}" for i in layers for part in PARTS)]
        study.enqueue_trial(
            dict.fromkeys(names, BITS.index(width)) | {f"keep {i}": True for i in layers}
        )
    study.optimize(objective, trials)
    return [trial.user_attrs["params"] for trial in study.best_trials]


SEARCHERS = {
    "torch-cmawm": _ours,
    "TPE": _tpe,
    "uniform bits": lambda encoder, seed, trials: [encoder.uniform(b) for b in BITS[:trials]],
}


def measure(searcher: str, seed: int, trials: int) -> list[list[float]]:
    """Fidelity and megabytes of each candidate of the front, on the other text."""
    encoder = load_encoder(MODEL)
    front = SEARCHERS[searcher](encoder, seed, trials)
    return [list(encoder.score(params, sentences.CHECK).values()) for params in front]


def main(argv: list[str] | None = None) -> None:
    arguments = command_line(__doc__).parse_args(argv)
    torch.set_num_threads(1)
    seeds, trials = (1, 2) if arguments.quick else (3, 100)
    rows, (figure, (axis,)) = [], pictures.panels(1, 1)
    largest = (encoder := load_encoder(MODEL)).megabytes(encoder.uniform(max(BITS)))
    for name in SEARCHERS:
        jobs = [(name, seed, trials) for seed in range(1 if name == "uniform bits" else seeds)]
        fronts = [
            np.array(f)
            for f in run_jobs(arguments.results / "compress.jsonl", jobs, measure).values()
        ]
        within = [
            [front[front[:, 1] <= size, 0].max(initial=0) for size in SIZES] for front in fronts
        ]
        volumes = [moocore.hypervolume(front * [-1, 1 / largest], ref=[0, 1]) for front in fronts]
        rows.append([name, *(f"{mean:.3f}" for mean in (*np.mean(within, 0), np.mean(volumes)))])
        fidelity, size = fronts[0][fronts[0][:, 1].argsort()].T
        axis.step(size, fidelity, ".-", where="post", label=name)
    header = ["Searcher", *(f"{size} MB" for size in SIZES), "Hypervolume"]
    print_table("Fidelity on unseen text, within a size", header, rows)
    axis.set(xlabel="megabytes", ylabel="fidelity on unseen text")
    pictures.save(figure, pictures.folder_for(arguments) / "compress.png")


if __name__ == "__main__":
    main()

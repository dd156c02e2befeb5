"""Reading a script's scores from what it prints and from the files that it writes."""

import json
import math
import tracemalloc
from itertools import pairwise
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from torch_cmawm import Choice, Command, Float, Search
from torch_cmawm.search.records.errors import Misconfigured
from torch_cmawm.search.running.command.reading.files import Files
from torch_cmawm.search.running.command.reading.printed import ByName, Printed
from torch_cmawm.search.running.command.reading.screen import Screen

pytestmark = pytest.mark.filterwarnings("error::UserWarning:torch_cmawm")


def trial_of(script, metrics_from="output", monitor="val_loss", **options):
    """Of a shell script, which has nothing of ours. `$1` is the trial's directory."""
    Path("train.sh").write_text(script)
    search = Search({"x": 1}, directory=options.pop("directory", None), **options)
    search.run(Command("sh train.sh {directory} {flags}", monitor, metrics_from))
    return search.trials[0]


def printing(text, *arguments, **options):
    Path("text").write_bytes(text.encode())
    return trial_of("cat text", *arguments, **options)


def rows(*parts, names=("val_loss",), warn=pytest.fail):
    """As they are found in a log that grows by each part in turn."""
    (log := Path("log")).write_bytes(b"")
    source, found = Printed(Screen(log, 0), ByName(names), warn), []
    for part in parts:
        with log.open("ab") as stream:
            stream.write(part if isinstance(part, bytes) else part.encode())
        found += source.read(is_last=False)
    return [(row.step, row.metrics[names[0]]) for row in (*found, *source.read(is_last=True))]


@pytest.mark.parametrize(
    "line",
    [
        "val_loss=0.25",
        "train loss 9.0, val loss 0.2500",
        "{'loss': 9, 'val_loss': '2.5e-1', 'val_loss_ema': 9}",
        '{"Val/Loss": .25}',
        "loss: 9 - val_loss: 0.25 - best_val_loss: 9",
        "\x1b[1;32mval_loss\x1b[0m: \x1b[36m0.25\x1b[0m",
        "val_loss: tensor(0.2500, grad_fn=<Mean>)",
        "│   val_loss   │   0.25   │",
        "The val loss is 0.25.",
        "VAL-LOSS 0,25; next",
        "val_loss (%): 0.25%",
    ],
)
def test_a_name_and_its_number(line):
    assert rows(line) == [(None, 0.25)]


@pytest.mark.parametrize(
    "line",
    [
        "best_val_loss=9 val_loss2=9 val_loss_ema 9 ema/val_loss=9 val_loss/std=9 interval_loss=9",
        "best val loss 9",
        "saves when val loss improves; 9 evaluations",
        "saved epoch=3-val_loss=0.30.ckpt and val_loss=0.31.ckpt",
        "python train.py --val_loss=9",
        "val_loss 1: 9",
        "val_loss\n9",
        "val_loss: information",
    ],
)
def test_what_is_not_the_score(line):
    assert rows(line) == []


def test_signs_separators_and_counts():
    text = "step 1,200: val_loss -1,234.5\nEpoch [3/9] iter 7 val_loss inf\nval_loss −2e3\n"
    assert rows(text, warn=print) == [(1200, -1234.5), (3, math.inf), (None, -2000)]
    assert rows("number of parameters: 0.80M", names=["parameters"]) == [(None, 800_000)]


BARS = {
    "a running mean": (
        "\repoch 1 1/2 val_loss: 0.1\repoch 1 2/2 val_loss: 0.5\n"
        "epoch 2 1/2 val_loss: 0.1\b\b\b\bepoch 2 2/2 val_loss: 0.4\r\n",
        [(1, 0.5), (2, 0.4)],
    ),
    "a score that stays on the bar": (
        "".join(
            f"\rEpoch {epoch}: {done}%|█| 1/2 [00:01<00:01, 2it/s, val_loss={value}]{end}"
            for epoch, done, value, end in [
                (0, 100, 0.5, ""),
                (1, 0, 0.5, ""),
                (1, 100, 0.5, "\n\rValidation: 1/1\x1b[A"),
                (1, 100, 0.3, ""),
                (2, 0, 0.3, ""),
                (2, 100, 0.4, "\n"),
            ]
        ),
        [(0, 0.5), (1, 0.3), (2, 0.4)],
    ),
    "a bar that is cleared": (
        "\r 50%|█| 1/2 [00:01<00:01, 2it/s, val_loss=0.1]\r      \rval_loss=0.5\n",
        [(None, 0.5)],
    ),
    "a line behind a bar": (
        "\r 50%|█| 1/2 [00:01<00:01, 2it/s]val_loss=0.5\n\r100%|█| 2/2 [00:02<00:00, 2it/s]\n",
        [(None, 0.5)],
    ),
    "one line for all steps": ("step 1 val_loss 0.2\rstep 2 val_loss 0.5\r", [(1, 0.2), (2, 0.5)]),
}


@pytest.mark.parametrize("name", BARS)
@given(cuts=st.lists(st.integers(0, 400), max_size=5))
def test_progress_bars_wherever_a_write_ends(name, cuts):
    text, expected = BARS[name]
    data, cuts = text.encode(), [0, *sorted(cuts), None]
    assert rows(*(data[a:b] for a, b in pairwise(cuts))) == expected


def test_a_name_that_two_kinds_of_line_have_is_named():
    with pytest.warns(UserWarning, match="two kinds of line.*Train Epoch.*Test set"):
        printing("Train Epoch: 1 Loss: 0.1\nTest set: Average loss: 0.4\n", monitor="loss")


@pytest.mark.parametrize(
    ("text", "accuracy", "warns"),
    [
        ("val loss:0.5 acc:70 | test loss:1.0 acc:50", 70, True),
        ("train loss:0.1 acc:90 | val loss:0.5 acc:70", 70, True),
        ("train: acc 90\nval loss 0.5 acc 70\ntest: acc 50", 70, False),
        ("epoch 1 test: acc 50\nepoch 1 val_loss 0.5\nepoch 1 held out: acc 70", 70, True),
    ],
)
def test_another_metric_that_is_printed_twice(text, accuracy, warns, recwarn):
    assert printing(text, limits={"acc": {"min": 1}}).metrics["acc"] == accuracy
    assert sum("acc is read from two kinds" in str(each.message) for each in recwarn) == warns


@pytest.mark.parametrize(("second", "count"), [("Validating", 1), ("Epoch 2", 0)])
def test_like_lines_under_two_headings_are_named(second, count):
    said, parts = [], ["Training\n-----\n", "Loss: 0.1\n", f"{second}\nLoss: 0.4\n"]
    assert len(rows(*parts, names=["loss"], warn=said.append)) == 2
    assert len(said) == count and all("'Training / Loss: N'" in text for text in said)


def test_a_pattern_that_stops_inside_a_number_reads_all_of_it():
    source = {"pattern": "error: (?P<hr_10>[0-9.]+)"}
    assert printing("error: 0.5\nerror: 5e-06.\n", source, "HR@10", mode="min").value == 5e-06


@pytest.mark.parametrize(
    ("text", "monitor", "advice"),
    [
        ("loss_val: 1.5 acc_val: 0.7\nTest results: accuracy= 0.6", "val_acc", "monitor: acc_val"),
        ("train loss 2.5\nvalid (HR@10: 0.8)", "valid HR@10", r"valid \(HR.*<valid_hr_10>"),
        ("Valid MRR at step 30: 0.119", "valid_mrr", "at step 30.*pattern"),
    ],
)
def test_advice_points_to_the_validation_line(text, monitor, advice):
    with pytest.raises(Misconfigured, match=advice):
        printing(text, monitor=monitor, mode="max")


@pytest.mark.parametrize("filler", ["a line of no interest\n", "no line ends, ", "bar 1/2\r"])
def test_memory_does_not_grow_with_the_output(filler):
    with Path("log").open("w") as log:
        log.write("val_loss 0.5\n")
        log.writelines(filler * 50_000 for _ in range(60))
        log.write("\nval_loss 0.25")
    source = Printed(Screen(Path("log"), 0), ByName(["val_loss"]), pytest.fail)
    tracemalloc.start()
    found = [row.metrics["val_loss"] for row in source.read(is_last=True)]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found == [0.5, 0.25] and peak < Path("log").stat().st_size * 0.8


def test_of_very_many_scores_the_best_is_kept():
    trial = printing("".join(f"step {n} val_loss {abs(n - 17_001) + 1}\n" for n in range(20_000)))
    assert trial.value == 1 and (17_001, 1) in trial.curve and len(trial.curve) < 8000


@pytest.mark.parametrize(
    "layout",
    [
        "epoch {0} val_loss {1} size {2}\n",
        "val_loss {1}\nsize {2}\n",
        "size {2}\nval_loss {1}\n",
        "epoch {0} size {2}\nepoch {0} val_loss {1}\n",
        "epoch {0} val_loss {1}\nepoch {0} val_loss {1}\nepoch {0} size {2}\n",
    ],
)
def test_a_result_is_one_whole_evaluation(layout):
    text = "".join(
        layout.format(*row) for row in [(1, 0.5, 1), (2, 0.3, 2), (3, 0.1, 9), (4, "nan", 3)]
    )
    trial = printing(text, limits={"size": {"max": 5}})
    assert (trial.value, trial.metrics["size"], len(trial.curve)) == (0.3, 2, 4)


@pytest.mark.parametrize("text", ["parameters 7\n{}", "{}parameters 7\n"])
def test_a_cost_that_is_printed_once_may_be_the_first_objective(text):
    scores = "epoch 1 val_loss 0.5\nepoch 2 val_loss 0.2\nepoch 3 val_loss 0.4\n"
    goal = {"parameters": "min", "val_loss": "min"}
    trial = printing(text.format(scores), monitor=None, objectives=goal)
    assert (trial.value, trial.metrics) == (7, {"parameters": 7, "val_loss": 0.2})


def test_a_model_over_a_limit_is_not_trained():
    trial = trial_of("echo parameters: 2k; sleep 60", limits={"parameters": {"max": 100}})
    assert (trial.state, trial.metrics) == ("pruned", {"parameters": 2000})


@pytest.mark.parametrize(
    "text",
    [
        "fold 1 val_loss 0.2\nfold 1 val_loss 0.1\nfold 2 val_loss 0.5\n",
        "epoch 1 val_loss 0.1\nepoch 2 val_loss 0.3\nepoch 1 val_loss 0.6\nepoch 2 val_loss 0.5\n",
        "epoch 1 val_loss 0.1\nepoch 1 val_loss 0.5\n",
    ],
)
def test_folds(text):
    assert printing(text, fits="mean").value == pytest.approx(0.3)
    with pytest.warns(UserWarning, match="luckiest"):
        printing(text)


def test_folds_that_cannot_be_told_apart_are_named():
    with pytest.warns(UserWarning, match="look like those of one fit"):
        printing("val_loss 0.1\nval_loss 0.5\n", fits="mean")


def test_a_pattern():
    pattern = r"\[(?P<step>\d+)/9\] held-out: (?P<error>\S+) in (?P<seconds>\d+)"
    trial = printing(
        "[2/9] held-out: 0.5 in 3\n[4/9] held-out: 0.7 in 4", {"pattern": pattern}, "error"
    )
    assert (trial.curve, trial.metrics) == ([(2, 0.5), (4, 0.7)], {"error": 0.5, "seconds": 3})


@pytest.mark.parametrize(
    ("script", "cause"),
    [("echo val_loss 0.1 >&2; exit 3", "exit status 3"), ("echo val_loss NaN", "was nan")],
)
def test_a_crash_after_a_score_is_a_failure(script, cause):
    trial = trial_of(script)
    assert (trial.state, len(trial.curve)) == ("failed", 1) and cause in trial.error


def test_what_an_interrupted_run_printed_does_not_count():
    Path("run/trials/0").mkdir(parents=True)
    Search({"x": 1}, directory="run").ask()
    Path("run/trials/0/output.log").write_text("val_loss 0.01\n")
    assert trial_of("echo val_loss 0.5", directory="run").curve == [(1, 0.5)]


@pytest.mark.parametrize("source", ["output", {"file": "{directory}/scores.jsonl"}])
def test_a_hopeless_trial_is_ended(source):
    Path("train.py").write_text("""
import json, sys, time
x = float(sys.argv[2].split("=")[1])
for epoch in range(1, 21):
    line = json.dumps({"epoch": epoch, "error": 10 * x + 1 / epoch})
    with open(sys.argv[1] + "/scores.jsonl", "a") as file:
        print(line, file=file), print(line)
    time.sleep(60 * x * (epoch == 12))
""")
    search = Search({"x": Float(0, 1)}, pruner="auto", start=[{"x": 0}, {"x": 1}])
    search.run(Command("python train.py {directory} {flags}", "error", source), 2, trial_timeout=30)
    assert [trial.state for trial in search.trials] == ["complete", "pruned"]


HISTORY = [{"epoch": e, "val_loss": v, "size": e * 10} for e, v in [(1, 0.5), (2, 0.25), (3, 0.75)]]
CSV = "epoch,val_loss,size\n1,0.5,10\n2,0.25,20\n3,0.75,30\n"
FILES = {
    "plain.csv": CSV.encode(),
    "excel.csv": (
        "\ufeff" + CSV.replace(",", ";").replace(".", ",").replace("\n", "\r\n")
    ).encode(),
    "wide.csv": CSV.strip().encode("utf-16"),
    "padded.tsv": CSV.replace(",", " \t  ").replace("val_loss", '"Val/Loss"').encode(),
    "sparse.csv": b"epoch,size,step,val_loss\n1,,9,0.5\n1,10,9,\n2,99,12,\n2,,19,0.25\n2,20,19,\n"
    b"epoch,step,val_loss,size\n3,29,0.75,30\n",
    "lines.txt": "\n\n".join(map(json.dumps, HISTORY)).encode(),
    "state.json": json.dumps({"best": {"val_loss": 0.25}, "log": HISTORY}, indent=1).encode(),
    "columns.json": json.dumps({k: [row[k] for row in HISTORY] for k in HISTORY[0]}).encode(),
    "by_epoch.json": json.dumps(
        {r["epoch"]: {"val": {"loss": str(r["val_loss"])}, "size": r["size"]} for r in HISTORY}
    ).encode(),
}


@pytest.mark.parametrize("name", FILES)
def test_formats(name):
    Path(name).write_bytes(FILES[name])
    source, limits = {"file": "{directory}/*/" + name}, {"size": {"max": 50}}
    script = f'mkdir "$1/v7"; cp {name} "$1/v7"'
    trial = trial_of(script, source, limits=limits, directory="my [run]")
    assert (trial.curve, trial.metrics["size"]) == ([(1, 0.5), (2, 0.25), (3, 0.75)], 20)


def test_tensorboard():
    from torch.utils.tensorboard import SummaryWriter

    for folder, values in {"logs/old": [0.0], "new": [0.5, 0.25, 0.75]}.items():
        with SummaryWriter(folder) as writer:
            for step, value in enumerate(values, 1):
                writer.add_text("val/loss_note", "text", step)
                writer.add_scalar("val/loss", value, step, new_style=step == 2)
                writer.add_scalar("size", 10 * step, step)
    trial = trial_of("mv new logs", {"file": "logs"}, limits={"size": {"max": 50}})
    assert (trial.curve, trial.metrics["size"]) == ([(1, 0.5), (2, 0.25), (3, 0.75)], 20)


def followed(before, *states, warn=pytest.fail):
    """The scores that are found as files go through `states`."""

    def write(state):
        for name, text in state.items() if isinstance(state, dict) else [("a.csv", state)]:
            Path(name).write_text(text)

    write(before)
    source, found = Files("*.*", ["val_loss"], warn), []
    for state in states:
        write(state)
        source._next_look = 0
        found += source.read(is_last=False)
    found += source.read(is_last=True)
    return [row.metrics["val_loss"] for row in found if "val_loss" in row.metrics]


HEAD = "step,val_loss\n"
OLD = HEAD + "1,0.01\n2,0.02\n"


@pytest.mark.parametrize(
    ("before", "states", "expected"),
    [
        ({}, [HEAD + "1,0.", HEAD + "1,0.5\n2,0.2", HEAD + "1,0.5\n2,0.25"], [0.5, 0.25]),
        ({}, [HEAD + "1,0.5\n", "", "new,step,val_loss\n,1,0.5\n7,2,0.25\n"], [0.5, 0.25]),
        (OLD, [], []),
        (OLD, [OLD + "3,\n"], []),
        (OLD, [OLD + "1,0.5\n", OLD + "1,0.5\n" + HEAD + "2,0.25\n"], [0.5, 0.25]),
        (OLD, [HEAD + "1,0.01\n", HEAD + "1,0.01\n2,0.5\n"], [0.01, 0.5]),
        ({}, ['note,val_loss,size\n"a\n', 'note,val_loss,size\n"a\nb",0.5,9\n'], [0.5]),
        ({"r.json": '{"val_loss": 0.5}'}, [{"r.json": '{"val_loss":0.5}'}], [0.5]),
        ({}, [{"r.json": '{\n"val_loss": 0.'}, {"r.json": '{\n"val_loss": 0.5\n}'}], [0.5]),
        ({}, [{f"{n}.json": json.dumps(HISTORY[:n])} for n in (1, 3, 2)], [0.5, 0.25, 0.75]),
        ({}, [{f"fold{n}.json": '{"val_loss": 0.5}'} for n in (1, 2)], [0.5, 0.5]),
    ],
)
def test_each_row_counts_once_and_none_from_before(before, states, expected):
    assert followed(before, *states) == expected


@pytest.mark.parametrize(
    ("before", "after"),
    [
        (OLD + "3,0.0", OLD + "3,0.01,0.9\n2,0.5\n"),
        ({}, HEAD + "1,about 0.1\n2,0.5\n3,n/a\n"),
        ({}, '{"val_loss": 0.5}\n{"val_loss": 0.1,}\n'),
    ],
)
def test_a_row_that_cannot_be_read_is_named(before, after):
    said = []
    assert followed(before, after, warn=said.append) == [0.5]
    assert "cannot be read" in said[0]


def test_a_file_that_goes_on_from_an_earlier_run_is_named():
    said = []
    assert followed(OLD, OLD + "3,0.5\n", warn=said.append) == [0.5]
    assert "{directory}" in said[0]


@pytest.mark.parametrize(
    ("script", "source", "message"),
    [
        ("true", {"file": "absent.csv"}, "no file matches absent.csv"),
        ("true", {"file": "old.csv"}, "old.csv is from before the trial"),
        ("printf 'a,eval_loss\\n1,2\\n' > new.csv", {"file": "new.csv"}, "which has eval_loss, a"),
        ("echo valid_loss: 0.3", "output", "set monitor: valid_loss"),
        ("echo got none", {"pattern": r"got (?P<val_loss>\S+)"}, "'none', which is not a number"),
        ("true", {"pattern": "(?P<a>.)(?P<b>.)"}, "no group for val_loss"),
    ],
)
def test_a_source_without_the_score_stops_the_search(script, source, message):
    Path("old.csv").write_text(OLD)
    with pytest.raises(RuntimeError, match=message):
        trial_of(f"sleep 0.02; {script}", source)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("stdout", "must be 'output'"),
        ({"pattern": "(", "file": "a"}, "must be 'output'"),
        ({"pattern": "("}, "not a regular expression"),
        ({"pattern": r"loss (\S+)"}, "needs a named group"),
        ({"file": "{dir}/a.csv"}, r"may hold \{directory\}"),
    ],
)
def test_a_bad_source_is_refused_at_once(source, message):
    with pytest.raises(ValueError, match=message):
        Command("true", "loss", source)


def test_workers_cannot_share_a_file():
    with pytest.raises(RuntimeError, match=r"would all read a\.csv"):
        Search({"x": Choice([1, 2])}).run(Command("true", "loss", {"file": "a.csv"}), workers=2)


def test_a_script_that_also_reports_is_refused():
    Path("a.py").write_text("import torch_cmawm as t\nt.current_trial().report(1, 1)\nprint('a 1')")
    with pytest.raises(RuntimeError, match="remove metrics_from"):
        Search({"x": 1}).run(Command("python a.py", "a", "output"))

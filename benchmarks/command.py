"""What a trial costs over running its command by hand, for four kinds of script."""

import contextlib
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.results import command_line, run_jobs
from benchmarks.tables import print_table
from torch_cmawm import Command, Float, Search

_LIGHTNING = """
import sys, torch, {package} as L

class Net(L.LightningModule):
    def __init__(self):
        super().__init__()
        self.layer = torch.nn.Linear(256, 256)
    def training_step(self, batch):
        return self.layer(batch).square().mean()
    def validation_step(self, batch):
        self.log("loss", self.layer(batch).square().mean(), batch_size=8)
    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), float(sys.argv[1].partition("=")[2]))

data = torch.utils.data.DataLoader(torch.ones(32, 256), batch_size=8)
L.Trainer(max_epochs=3).fit(Net(), data, data)
"""
SCRIPTS = {
    "lightning": _LIGHTNING.format(package="lightning.pytorch"),
    "pytorch_lightning": _LIGHTNING.format(package="pytorch_lightning"),
    "reports": "import torch_cmawm\nif t := torch_cmawm.current_trial():\n    t.report(t.seed, 1)",
    "prints": "import sys\nprint('loss', sys.argv[1][5:])",
}


def measure(name: str, count: int) -> list[float]:
    """Seconds by hand and as a trial, with choosing and storing. The two take turns."""
    times, source = [], "output" if name == "prints" else None
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("train.py").write_text(SCRIPTS[name])
        search = Search({"lr": Float(1e-4, 1e-2)}, seed=0, directory="run")
        for total in range(1, count + 1):
            began = time.perf_counter()
            subprocess.run(
                [sys.executable, "train.py", "--lr=0.001"], check=True, capture_output=True
            )
            between = time.perf_counter()
            search.run(Command("python train.py {flags}", "loss", source), total)
            times.append([between - began, time.perf_counter() - between])
        assert search.best is not None
    return [*np.median(times, 0).tolist(), float(np.median(np.diff(times)))]


def main(argv: list[str] | None = None) -> None:
    arguments = command_line(__doc__).parse_args(argv)
    jobs = [("prints", 1)] if arguments.quick else [(name, 9) for name in SCRIPTS]
    results = run_jobs(arguments.results / "command.jsonl", jobs, measure)
    rows = [[job[0], *row] for job, row in results.items()]
    print_table("Median seconds", ["Script", "By hand", "As a trial", "Difference"], rows)


if __name__ == "__main__":
    main()
